// What kind of host this is, for the reports of doctor and bench.
import { arch, availableParallelism, release } from 'node:os';
import { cpu } from 'systeminformation/linux/cpu';
import { osInfo } from 'systeminformation/linux/os-info';
import { system } from 'systeminformation/linux/system';
import { exists } from '../common/files.ts';
import { printable } from '../common/text.ts';

/** The library detects only Docker. These files mark a Podman container, and systemd inside LXC. */
const CONTAINER_FILES = ['/run/.containerenv', '/run/systemd/container'];

/** Null for what cannot be found out. None of it identifies the host. */
export interface HostFacts {
  readonly distribution: string | null;
  readonly kernel: string;
  readonly architecture: string;
  readonly cpu: string | null;
  readonly cores: number;
  readonly virtualization: 'container' | 'vm' | null;
  /** Such as "selinux enforcing". */
  readonly securityModule: string | null;
}

export async function readHostFacts(): Promise<HostFacts> {
  const [processor, os, machine, ...containerFiles] = await Promise.all([
    cpu().catch(() => undefined),
    osInfo().catch(() => undefined),
    system().catch(() => undefined),
    ...CONTAINER_FILES.map((path) => exists(path)),
  ]);
  const words = (...parts: unknown[]): string | null =>
    printable(parts.filter((part) => part && part !== 'unknown').join(' '), 100) || null;
  const isContainer = machine?.model === 'Docker Container' || containerFiles.includes(true) || process.env.container;
  return {
    distribution: words(os?.distro, os?.release),
    kernel: release(),
    architecture: arch(),
    cpu: words(processor?.manufacturer, processor?.brand),
    cores: availableParallelism(),
    virtualization: isContainer ? 'container' : machine?.virtual ? 'vm' : null,
    securityModule: os?.security?.enabled ? words(os.security.module, os.security.mode) : null,
  };
}

export function describeHost({ distribution, kernel, architecture, cpu: model, cores, ...more }: HostFacts): string {
  return [
    distribution ?? 'Linux',
    `kernel ${kernel}`,
    architecture,
    `${cores} ${cores === 1 ? 'core' : 'cores'}${model ? ` of ${model}` : ''}`,
    more.virtualization && `in a ${more.virtualization === 'vm' ? 'VM' : 'container'}`,
    more.securityModule,
  ]
    .filter(Boolean)
    .join(', ');
}

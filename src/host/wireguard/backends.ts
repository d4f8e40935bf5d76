import { WirescaleError } from '../../common/errors.ts';
import { LINK_GROUP } from '../../routing/numbers.ts';
import { deleteLink, findLink } from '../netlink/links.ts';
import { NETLINK_GENERIC, type Netlink, openNetlink } from '../netlink/socket.ts';
import { findProgram } from '../programs.ts';
import type { Backend, BackendName } from './device.ts';
import { openKernelBackend } from './kernel.ts';
import { clearControlSocket, createUserspaceBackend, hasControlSocket, hasCrashed, WIREGUARD_GO } from './userspace.ts';

export interface WireGuard {
  /** The best backend that this host has now. */
  choose(): Promise<Backend>;
  backend(name: BackendName): Promise<Backend>;
  /** For a link that has gone: whether its wireguard-go was killed, and so took the link with it. */
  hasCrashed(device: string): Promise<boolean>;
  /** Deletes the link of that name, provided that it is ours. */
  remove(device: string): Promise<void>;
}

export function createWireGuard(route: Netlink): WireGuard {
  const generic = openNetlink(NETLINK_GENERIC);
  const userspace = createUserspaceBackend(route);
  let kernel: Backend | undefined;

  async function choose(): Promise<Backend> {
    // The module may have been installed, or reloaded under another family number, since last time.
    kernel = await openKernelBackend(route, generic);
    if (kernel) return kernel;
    if (await findProgram(WIREGUARD_GO)) return userspace;
    throw new WirescaleError('no-wireguard', `The kernel has no WireGuard, and ${WIREGUARD_GO} is not installed.`, {
      hint: `Run "modprobe wireguard" to see what the kernel lacks, or install ${WIREGUARD_GO}.`,
    });
  }

  return {
    choose,
    hasCrashed,
    backend: async (name) => (name === 'userspace' ? userspace : (kernel ?? choose())),
    async remove(device) {
      const link = await findLink(route, device);
      // A wireguard-go's link joins our group only after it exists, and a crash can fall in between.
      const isNewborn = link?.kind === 'tun' && !link.up && (await hasControlSocket(device));
      if (link && link.group !== LINK_GROUP && !isNewborn) return;
      if (link) await deleteLink(route, link);
      if (link?.kind !== 'wireguard') await clearControlSocket(device);
    },
  };
}

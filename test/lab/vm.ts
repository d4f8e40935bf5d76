import { spawn } from 'node:child_process';
import { execa } from 'execa';
import { Machine } from './machine.ts';
import { built, CLONE, type Platform } from './paths.ts';

/** Makes the disk that VM hosts mount at /opt/lab: the lab's programs, a clone to install from, and any extras. */
export async function makeLabDisk(folder: string, extras: string[], platform?: Platform) {
  const programs = built('programs', platform === 'arm64' ? platform : undefined);
  const script = `
    mkdir -p "$1/disk/clone"
    cp "$2"/{agent,tailscale,tailscaled} "$1/disk/"
    { git ls-files --cached --others --exclude-standard; echo node_modules; } |
      tar --create --ignore-failed-read --owner=0 --group=0 --exclude={@biomejs,@typescript,.cache,.vite} --files-from=- |
      tar --extract --directory="$1/disk/clone"
    for extra in "\${@:3}"; do cp -rH "$extra" "$1/disk/"; done
    mkfs.ext4 -q -d "$1/disk" "$1/lab.img" 1G
    rm -rf "$1/disk"`;
  await execa('bash', ['-eo', 'pipefail', '-c', script, 'disk', folder, programs, ...extras], { cwd: CLONE });
  return `${folder}/lab.img`;
}

export interface Computer {
  platform?: Platform;
  /** For the kernel. */
  bootOptions?: string;
  /** Counts one nanosecond for each instruction, whatever else this machine is doing. */
  hasCountedClock?: boolean;
  megabytes?: number;
  cores?: number;
}

/** Boots Debian under emulation, plugged into a tap device in the router's namespace. */
export function startVm(
  name: string,
  router: Machine,
  tap: string,
  labDisk: string,
  macSuffix: string,
  computer: Computer,
) {
  return boot(name, [
    ...['nsenter', '--net', '--target', String(router.process.pid)],
    ...qemu(name, labDisk, computer),
    ...['-netdev', `tap,id=lan,ifname=${tap},script=no,downscript=no`],
    ...['-device', `virtio-net-pci,netdev=lan,romfile=,mac=52:54:00:00:${macSuffix}`],
  ]);
}

/** A VM with no network card, for a lab that runs wholly inside it. */
export function startClosedVm(name: string, labDisk: string, computer: Computer) {
  return boot(name, qemu(name, labDisk, computer));
}

async function boot(name: string, command: string[]) {
  const machine = new Machine(name, spawn('setpriv', ['--pdeathsig', 'KILL', ...command], { detached: true }));
  await machine.booted();
  return machine;
}

function qemu(name: string, labDisk: string, computer: Computer) {
  const { platform, bootOptions = '', hasCountedClock, megabytes = 1024, cores = 1 } = computer;
  const image = built('image', platform);
  // With the fast string instructions, a counted clock would charge a copy one instruction for each byte.
  const processor =
    platform === 'arm64'
      ? ['qemu-system-aarch64', '-machine', 'virt', '-cpu', 'cortex-a72']
      : ['qemu-system-x86_64', '-cpu', hasCountedClock ? 'max,-erms,-fsrm' : 'max'];
  const drive = (file: string) => ['-drive', `file=${file},format=raw,if=virtio,snapshot=on,cache=unsafe`];
  const kernelLine = `root=/dev/vda rw console=ttyS0 quiet mitigations=off net.ifnames=0 systemd.hostname=${name} ${bootOptions}`;
  return [
    ...[...processor, '-accel', 'tcg', '-m', String(megabytes), '-smp', String(cores)],
    ...(hasCountedClock ? ['-icount', 'shift=0'] : []),
    ...['-nodefaults', '-display', 'none', '-device', 'virtio-rng-pci'],
    ...['-kernel', `${image}/kernel`, '-initrd', `${image}/initrd`, '-append', kernelLine],
    ...drive(`${image}/disk`),
    ...drive(labDisk),
    ...['-chardev', 'stdio,id=agent,signal=off', '-device', 'virtio-serial-pci'],
    ...['-device', 'virtserialport,chardev=agent,name=lab', '-serial', 'null'],
  ];
}

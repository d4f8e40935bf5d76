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

/** Boots Debian under emulation, plugged into a tap device in the router's namespace. */
export async function startVm(
  name: string,
  router: Machine,
  tap: string,
  labDisk: string,
  macSuffix: string,
  { bootOptions = '', platform }: { bootOptions?: string; platform?: Platform },
) {
  const image = built('image', platform);
  const computer =
    platform === 'arm64'
      ? ['qemu-system-aarch64', '-machine', 'virt', '-cpu', 'cortex-a72']
      : ['qemu-system-x86_64', '-cpu', 'max'];
  const drive = (file: string) => ['-drive', `file=${file},format=raw,if=virtio,snapshot=on,cache=unsafe`];
  const kernelLine = `root=/dev/vda rw console=ttyS0 quiet mitigations=off net.ifnames=0 systemd.hostname=${name} ${bootOptions}`;
  const qemu = [
    ...[...computer, '-accel', 'tcg', '-m', '1024', '-nodefaults', '-display', 'none'],
    ...['-kernel', `${image}/kernel`, '-initrd', `${image}/initrd`, '-append', kernelLine],
    ...drive(`${image}/disk`),
    ...drive(labDisk),
    ...['-netdev', `tap,id=lan,ifname=${tap},script=no,downscript=no`],
    ...['-device', `virtio-net-pci,netdev=lan,romfile=,mac=52:54:00:00:${macSuffix}`, '-device', 'virtio-rng-pci'],
    ...['-chardev', 'stdio,id=agent,signal=off', '-device', 'virtio-serial-pci'],
    ...['-device', 'virtserialport,chardev=agent,name=lab', '-serial', 'null'],
  ];
  const inRouter = ['nsenter', '--net', '--target', String(router.process.pid)];
  const machine = new Machine(
    name,
    spawn('setpriv', ['--pdeathsig', 'KILL', ...inRouter, ...qemu], { detached: true }),
  );
  await machine.booted();
  return machine;
}

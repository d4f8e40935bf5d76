// Runs a whole lab inside one VM, so that its namespace hosts have kernel WireGuard and share one clock.
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { build } from 'esbuild';
import { execa } from 'execa';
import type { Job, Machine } from './machine.ts';
import { built, CLONE } from './paths.ts';
import { type Computer, startClosedVm } from './vm.ts';

/** The disk serves the inner lab as both its clone and its cache. */
const MAKE_DISK = `
  disk=$1/disk programs=$2 arch=$3
  cp -rH "$programs" "$disk/programs"; ln -s programs/agent "$disk/agent"
  cp -r dist "$disk/"
  if [[ $arch ]]; then
    . scripts/lib/node.sh
    mkdir "$disk/bin"; cp "$(fetch_node "$arch")/bin/node" "$disk/bin/"
    cp "$(node -e "import('./scripts/lib/addon.js').then(({ addonFor }) => console.log(addonFor('$arch')))")" "$disk/dist/koffi-$arch.node"
  fi
  mkfs.ext4 -q -d "$disk" "$1/lab.img" 1G`;

/** `program` is a TypeScript file that drives a lab. `use` gets the function that starts it, with its arguments. */
export async function withInnerLab<T>(
  program: string,
  computer: Computer,
  use: (start: (args: string) => Job, vm: Machine) => Promise<T>,
) {
  const arch = computer.platform === 'arm64' ? computer.platform : undefined;
  const folder = await mkdtemp(`${tmpdir()}/wirescale-lab-`);
  let vm: Machine | undefined;
  try {
    await build({
      entryPoints: [program],
      outfile: `${folder}/disk/program.mjs`,
      bundle: true,
      platform: 'node',
      format: 'esm',
      banner: { js: "const require = process.getBuiltinModule('node:module').createRequire(import.meta.url);" },
    });
    await execa('bash', ['-ec', MAKE_DISK, 'disk', folder, built('programs', arch), arch ?? ''], { cwd: CLONE });
    // Where an image has AppArmor, compiling its profiles would take minutes, and be counted as the lab's work.
    const bootOptions = 'systemd.mask=apparmor.service';
    vm = await startClosedVm('inner-lab', `${folder}/lab.img`, { megabytes: 3072, bootOptions, ...computer });
    const run = 'cd /opt/lab; PATH=/opt/lab/bin:$PATH WIRESCALE_LAB_CACHE=/opt/lab exec node program.mjs';
    return await use((args) => vm.start(`${run} ${args}`), vm);
  } finally {
    await vm?.destroy();
    await rm(folder, { recursive: true, force: true });
  }
}

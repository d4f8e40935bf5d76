// Bundles the product and its libraries into dist/.
import { chmodSync, copyFileSync, rmSync, writeFileSync } from 'node:fs';
import { ARCHITECTURES, addonFor } from './lib/addon.js';
import { bundle, NODE_FLAGS } from './lib/bundle.js';
import { bundledPackages, notices } from './lib/materials.js';

if (!ARCHITECTURES.includes(process.arch)) {
  console.error(`wirescale runs on ${ARCHITECTURES.join(', ')}, not on ${process.arch}.`);
  process.exit(1);
}

rmSync('dist', { recursive: true, force: true });
const result = await bundle({
  isStandalone: false,
  loadAddon: "module.exports = require(['./koffi-', process.arch, '.node'].join(''));",
  outdir: 'dist',
  banner: { js: `#!/usr/bin/env -S node ${NODE_FLAGS.join(' ')}` },
});
chmodSync('dist/wirescale.js', 0o755);
// A packed tarball may be installed on another kind of machine.
for (const arch of ['pack', 'publish'].includes(process.env.npm_command) ? ARCHITECTURES : [process.arch]) {
  copyFileSync(addonFor(arch), `dist/koffi-${arch}.node`);
}
writeFileSync('dist/package.json', '{ "type": "commonjs" }\n');
writeFileSync('dist/NOTICES', notices(bundledPackages(result)));

// Bundles the product into dist/, in chunks, so that a command loads only the code that it runs.
import { copyFileSync, existsSync, rmSync, writeFileSync } from 'node:fs';
import { addonFor, bundle, notices } from './lib/bundle.js';

if (!existsSync(addonFor(process.arch))) {
  console.error(`The netlink package has no build for ${process.arch}; wirescale runs on x64, arm64, arm and ia32.`);
  process.exit(1);
}

rmSync('dist', { recursive: true, force: true });
const result = await bundle({
  isStandalone: false,
  loadAddon: "module.exports = () => require(['./netlink-', process.arch, '.node'].join(''));",
  outdir: 'dist',
  splitting: true,
  format: 'esm',
  banner: {
    js: [
      "import { createRequire as createBundleRequire } from 'node:module';",
      'const require = createBundleRequire(import.meta.url);',
    ].join('\n'),
  },
});
// A packed tarball may be installed on another kind of machine.
for (const arch of ['x64', 'arm64', 'arm', 'ia32'].filter((each) => existsSync(addonFor(each)))) {
  copyFileSync(addonFor(arch), `dist/netlink-${arch}.node`);
}
writeFileSync('dist/package.json', '{ "type": "module" }\n');
writeFileSync('dist/NOTICES', notices(result));

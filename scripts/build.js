// Bundles the product into dist/, in chunks, so that a command loads only the code that it runs.
import { copyFileSync, existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { transform } from 'esbuild';
import { addonFor, bundle, notices, OUTPUT } from './lib/bundle.js';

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
  write: false,
});
mkdirSync('dist');
// esbuild splits only ES modules, but Node loads CommonJS much sooner, and in less memory.
for (const { path, text } of result.outputFiles) {
  const { code } = await transform(text, { ...OUTPUT, format: 'cjs', supported: { 'dynamic-import': false } });
  writeFileSync(path, code, { mode: code.startsWith('#!') ? 0o755 : 0o644 });
}
// A packed tarball may be installed on another kind of machine.
for (const arch of ['x64', 'arm64', 'arm', 'ia32'].filter((each) => existsSync(addonFor(each)))) {
  copyFileSync(addonFor(arch), `dist/netlink-${arch}.node`);
}
writeFileSync('dist/package.json', '{ "type": "commonjs" }\n');
writeFileSync('dist/NOTICES', notices(result));

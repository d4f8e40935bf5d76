// Bundles the product into dist/, in chunks, so that a command loads only the code that it runs.
import { copyFileSync, existsSync, rmSync, writeFileSync } from 'node:fs';
import { build } from 'esbuild';

const addon = `node_modules/netlink/prebuilds/linux-${process.arch}/node.napi.node`;
if (!existsSync(addon)) {
  console.error(`The netlink package has no build for ${process.arch}; wirescale runs on x64, arm64, arm and ia32.`);
  process.exit(1);
}

// The netlink package looks for its addon in its own folder, which a bundle does not have.
const addonBesideBundle = {
  name: 'addon-beside-bundle',
  setup(bundler) {
    bundler.onResolve({ filter: /^node-gyp-build$/ }, () => ({ path: 'addon', namespace: 'addon' }));
    bundler.onResolve({ filter: /^\.\/netlink\.node$/ }, () => ({ external: true }));
    bundler.onLoad({ filter: /.*/, namespace: 'addon' }, () => ({
      contents: "module.exports = () => require('./netlink.node');",
    }));
  },
};

rmSync('dist', { recursive: true, force: true });
await build({
  entryPoints: { wirescale: 'src/cli/main.ts' },
  outdir: 'dist',
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  target: 'node20.19',
  minifyWhitespace: true,
  minifySyntax: true,
  lineLimit: 200,
  banner: {
    js: [
      "import { createRequire as createBundleRequire } from 'node:module';",
      'const require = createBundleRequire(import.meta.url);',
    ].join('\n'),
  },
  define: { __dirname: '"."', 'process.env.WS_NO_BUFFER_UTIL': 'true', 'process.env.WS_NO_UTF_8_VALIDATE': 'true' },
  loader: { '.sh': 'text' },
  plugins: [addonBesideBundle],
  logLevel: 'warning',
});
copyFileSync(addon, 'dist/netlink.node');
writeFileSync('dist/package.json', '{ "type": "module" }\n');

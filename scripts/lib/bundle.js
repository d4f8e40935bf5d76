// What the two builds share: the one for an installed Node, and the one that goes inside a Node executable.
import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { build } from 'esbuild';

/** Left to itself, V8 spends a third more memory to speed up a daemon that mostly waits. */
export const NODE_FLAGS = JSON.parse(readFileSync('package.json', 'utf8')).config.nodeFlags;

/** `loadAddon` is CommonJS that exports Koffi's addon. */
export function bundle({ isStandalone, loadAddon, ...options }) {
  const plugin = {
    name: 'wirescale',
    setup(bundler) {
      // Koffi looks for its addon in its own folder, which a bundle does not have.
      bundler.onResolve({ filter: /^koffi$/ }, () => ({ path: 'addon', namespace: 'addon' }));
      bundler.onLoad({ filter: /.*/, namespace: 'addon' }, () => ({ contents: loadAddon }));
      bundler.onResolve({ filter: /\?text$/ }, ({ path, resolveDir }) => ({
        path: resolve(resolveDir, path.slice(0, -5)),
        namespace: 'text',
      }));
      bundler.onLoad({ filter: /.*/, namespace: 'text' }, ({ path }) => ({
        contents: readFileSync(path),
        loader: 'text',
      }));
    },
  };
  return build({
    entryPoints: { wirescale: 'src/cli/main.ts' },
    bundle: true,
    format: 'cjs',
    platform: 'node',
    target: 'node20.19',
    minifyWhitespace: true,
    minifySyntax: true,
    lineLimit: 200,
    metafile: true,
    define: {
      IS_STANDALONE: String(isStandalone),
      __dirname: '"."',
      'process.env.WS_NO_BUFFER_UTIL': 'true',
      'process.env.WS_NO_UTF_8_VALIDATE': 'true',
    },
    plugins: [plugin],
    logLevel: 'warning',
    ...options,
  });
}

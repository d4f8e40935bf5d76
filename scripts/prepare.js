// npm runs this before packing, and when installing from git.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';

// During "npm install -g" of a git URL, npm puts the build tools in the global folder instead of here.
if (!existsSync('node_modules/esbuild')) {
  const options = ['--global=false', '--prefix=.', '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund'];
  execFileSync('npm', ['ci', ...options], { stdio: 'inherit' });
}
await import('./build.js');

// npm runs this before packing, and when installing from git.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, realpathSync, unlinkSync } from 'node:fs';

// For a git URL, npm runs a second "npm install" in a temporary clone, and hands "--global" down to it.
// That one installs no build tools, and links the package's global folder to the clone, which is then deleted.
if (!existsSync('node_modules/esbuild')) {
  const options = ['--global=false', '--prefix=.', '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund'];
  execFileSync('npm', ['ci', ...options], { stdio: 'inherit' });
}
const isTemporaryClone = process.cwd().includes('/_cacache/tmp/git-clone');
const isInSecondInstall = Boolean(process.env._PACOTE_NO_PREPARE_);
if (isTemporaryClone && !isInSecondInstall) {
  const home = `${execFileSync('npm', ['root', '--global'], { encoding: 'utf8' }).trim()}/wirescale`;
  if (existsSync(home) && realpathSync(home) === process.cwd()) {
    unlinkSync(home);
    mkdirSync(home);
  }
}
await import('./build.js');

import { chmod, mkdir, readdir, rm, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { Command } from 'commander';
import bash from '../../completions/wirescale.bash?text';
import fish from '../../completions/wirescale.fish?text';
import zsh from '../../completions/wirescale.zsh?text';
import example from '../../etc/peer.conf.example?text';
import sysusers from '../../systemd/wirescale.sysusers?text';
import blockService from '../../systemd/wirescale-block.service?text';
import service from '../../systemd/wirescaled.service?text';
import socket from '../../systemd/wirescaled.socket?text';
import { explanationOf, failingTo, WirescaleError } from '../common/errors.ts';
import { ADMIN_GROUP, CONFIG_DIR, RUN_DIR } from '../common/paths.ts';
import { howToSecure } from '../config/read-file.ts';
import { ownCommand, ownFiles } from '../host/own-command.ts';
import { findProgram, run } from '../host/programs.ts';
import { hasSystemd, systemctl } from '../host/systemd.ts';
import { NFT_TABLE } from '../routing/numbers.ts';
import { stop } from './daemon.ts';
import { down } from './down.ts';
import { manPage } from './man-page.ts';
import { print, printError } from './output.ts';
import { replaceOriginal } from './replace-original.ts';
import { requireRoot } from './root.ts';

const UNITS = { 'wirescaled.socket': socket, 'wirescaled.service': service, 'wirescale-block.service': blockService };
/** A path that needs no quoting in a unit file or in a shell. */
const PLAIN_PATH = /^\/[\w/.+@-]*$/;

export interface SetupOptions {
  readonly prefix: string;
  readonly destdir?: string;
  readonly program?: string;
  readonly remove?: boolean;
  readonly packaged?: boolean;
}

export async function setup(program: Command, options: SetupOptions): Promise<void> {
  const { prefix, destdir = '', packaged } = options;
  const command = options.program ? [options.program] : ownCommand();
  const odd = [prefix, ...(options.program ? command : ownFiles())].find((path) => !PLAIN_PATH.test(path));
  if (odd)
    throw new WirescaleError('usage', `"${odd}" is not an absolute path of letters, digits and ._+@-.`, {
      hint: 'Install it somewhere else.',
    });
  if (!destdir) requireRoot('set up wirescale');
  const files = packaged ? [] : Object.entries(filesFor(program, prefix, command.join(' ')));

  if (options.remove) {
    if (!destdir) await deactivate();
    await Promise.all(files.map(([path]) => rm(destdir + path, { force: true })));
    if (!destdir && (await hasSystemd())) await systemctl('daemon-reload');
    return;
  }
  if (!destdir) await rejectWritable(ownFiles());
  for (const [path, content] of files) {
    await mkdir(dirname(destdir + path), { recursive: true, mode: 0o755 });
    await writeFile(destdir + path, content);
    await chmod(destdir + path, 0o644);
  }
  if (!destdir) await activate(prefix, packaged).catch(failingTo('start the daemon'));
}

function filesFor(program: Command, prefix: string, command: string): Record<string, string> {
  const units = Object.entries(UNITS).map(([name, text]) => [
    `${prefix}/lib/systemd/system/${name}`,
    text.replaceAll('@WIRESCALE@', command),
  ]);
  return {
    ...Object.fromEntries(units),
    [`${prefix}/lib/sysusers.d/wirescale.conf`]: sysusers,
    [`${prefix}/share/man/man8/wirescale.8`]: manPage(program),
    [`${prefix}/share/bash-completion/completions/wirescale`]: bash,
    [`${prefix}/share/zsh/site-functions/_wirescale`]: zsh,
    [`${prefix}/share/fish/vendor_completions.d/wirescale.fish`]: fish,
    [`${CONFIG_DIR}/peer.conf.example`]: example,
  };
}

/** The units run this code as root, so whoever could change it would be root. */
async function rejectWritable([executable = '', script]: readonly string[]): Promise<void> {
  const bundle = script ? (await readdir(dirname(script))).map((name) => `${dirname(script)}/${name}`) : [];
  const fix = (await Promise.all([executable, ...bundle].map(howToSecure))).find(Boolean);
  if (!fix) return;
  const message = 'Someone other than root can change this program, and the daemon would run it as root.';
  throw new WirescaleError('permission-denied', message, {
    hint: `Install it, and Node, where only root can write ("sudo npm install -g"), or run "${fix}".`,
  });
}

async function activate(prefix: string, packaged = false): Promise<void> {
  await run('getent', ['group', ADMIN_GROUP]).catch(() => run('groupadd', ['--system', ADMIN_GROUP]));
  if (!(await findProgram('nft'))) print('The daemon needs nft: install the package nftables.');
  if (!(await hasSystemd()))
    return print('systemd is not running here, so start the daemon yourself: wirescale daemon start');
  for (const line of await replaceOriginal()) print(line);
  // A package's own scripts enable and start its units.
  if (packaged) return;
  const unitFiles = Object.keys(UNITS).map((name) => `${prefix}/lib/systemd/system/${name}`);
  await systemctl('enable', '--quiet', '--force', ...unitFiles);
  await systemctl('start', 'wirescaled.socket');
  await systemctl('restart', 'wirescaled.service');
}

async function deactivate(): Promise<void> {
  await down([], { all: true, isUninstalling: true }).catch((error: unknown) => printError(explanationOf(error)));
  await stop({ isQuiet: true });
  // Where any user can bind low ports, a stopped daemon leaves its table. Elsewhere there is none, and nft fails.
  await run('nft', ['delete', 'table', 'inet', NFT_TABLE]).catch(() => undefined);
  // This fails if the units are not installed, which is the state that we want.
  if (await hasSystemd()) await systemctl('disable', '--quiet', ...Object.keys(UNITS)).catch(() => undefined);
  await rm(RUN_DIR, { recursive: true, force: true });
}

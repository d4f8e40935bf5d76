import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, statSync } from 'node:fs';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { claimRunDirectory } from '../../../src/daemon/run-directory.ts';
import { tryLock } from '../../../src/host/file-lock.ts';
import { scratchFolder } from '../scratch.ts';

// flock(2) tells open files apart, not processes, so one process can play them all.
const claim = (folder: string) => claimRunDirectory(folder, () => undefined);
const startDaemon = async (folder: string) => (await claim(folder)).admitOthers();

test('of four daemons that start at once, one becomes the daemon', async () => {
  const folder = scratchFolder();
  const outcomes = [1, 2, 3, 4].map(() => startDaemon(folder).catch((error) => error.code));
  expect((await Promise.all(outcomes)).sort()).toEqual([...Array(3).fill('daemon-running'), undefined]);
});

test('concurrent commands with no daemon run one after the other', async () => {
  const folder = scratchFolder();
  const events: string[] = [];
  async function command() {
    const { release } = await claim(folder);
    events.push('begin');
    await sleep(5);
    events.push('end');
    release();
  }
  await Promise.all([command(), command(), command()]);
  expect(events.join(' ')).toBe('begin end begin end begin end');
});

test('a daemon that starts during a command waits for it, and a later command finds the daemon', async () => {
  const folder = scratchFolder();
  const command = await claim(folder);
  const daemon = startDaemon(folder).then(() => 'started');
  expect(await Promise.race([daemon, sleep(60, 'waiting')])).toBe('waiting');
  command.release();
  expect(await daemon).toBe('started');
  await expect(claim(folder)).rejects.toMatchObject({ code: 'daemon-running' });
});

test('a released daemon, which takes no lock, is noticed by its socket', async () => {
  const folder = scratchFolder();
  const released = createServer().listen(`${folder}/status.sock`);
  await once(released, 'listening');
  await expect(claim(folder)).rejects.toMatchObject({ code: 'daemon-running' });
  await once(released.close(), 'close');
  (await claim(folder)).release();
});

test('a program that outlives the daemon does not inherit its lock', async () => {
  const path = `${scratchFolder()}/a.lock`;
  const unlock = await tryLock(path);
  const hook = spawn('sh', ['-c', 'echo started; read -r _']);
  onTestFinished(() => void hook.stdin.end());
  await once(hook.stdout, 'data');
  expect(await tryLock(path)).toBeUndefined();
  unlock();
  expect(await tryLock(path)).toBeTypeOf('function');
});

test('other users can enter the folder, but cannot open a lock', async () => {
  const folder = `${scratchFolder()}/run`;
  (await claim(folder)).release();
  const modes = ['.', ...readdirSync(folder)].map((name) => [name, statSync(`${folder}/${name}`).mode & 0o777]);
  expect(Object.fromEntries(modes)).toEqual({ '.': 0o755, 'daemon.lock': 0o600, 'queue.lock': 0o600 });
});

import { expect, test } from 'vitest';
import { createHookRunner } from '../../../src/host/hooks.ts';
import { runWithInput } from '../../../src/host/program-input.ts';
import { run } from '../../../src/host/programs.ts';

test('a program gets its input as a file, and none of our environment', async () => {
  expect(await runWithInput('sh', ['-c', 'cat /dev/stdin; echo $VITEST$LC_ALL'], 'a\n')).toBe('a\nC');
});

test.for([
  ['no-such-program is not installed', 'no-such-program', []],
  ['sh failed (no)', 'sh', ['-c', 'echo no >&2; exit 3', 'secret']],
  ['sh failed (status 3)', 'sh', ['-c', 'exit 3', 'secret']],
  ['sh failed (SIGTERM)', 'sh', ['-c', 'kill $$']],
  ['sh did not finish within 0.05 s', 'sh', ['-c', 'sleep 2 & wait'], 50],
] as const)('a failure is one line, without the arguments: %s', async ([message, program, args, timeoutMs]) => {
  await expect(run(program, args, { timeoutMs })).rejects.toMatchObject({ message });
});

test("a hook's background job is not waited for, and a stuck hook is ended", async () => {
  const steps: string[] = [];
  const hook = (command: string, seconds: number) =>
    createHookRunner(() => seconds)({ label: 'It', command }, { step: (line) => steps.push(line) });
  await hook('(sleep 2; echo late) & echo early', 50);
  expect(steps).toEqual(['Running It', 'It: early']);
  await expect(hook('sleep 50', 0.05)).rejects.toThrow('did not finish');
  await expect(hook('false', 50)).rejects.toThrow('failed with status 1');
});

import { afterEach, expect, test, vi } from 'vitest';
import { sleep, withinRunningTime } from '../../../src/common/async.ts';

afterEach(() => vi.useRealTimers());

test('a wait in running time ends when its time is up', async () => {
  vi.useFakeTimers();
  const ended = vi.fn();
  withinRunningTime(1000, new Promise(() => undefined)).then(ended);
  await vi.advanceTimersByTimeAsync(999);
  expect(ended).not.toHaveBeenCalled();
  await vi.advanceTimersByTimeAsync(1);
  expect(ended).toHaveBeenCalledWith(undefined);
});

test('it outlasts a stall of the process that is longer than its time', async () => {
  const waiting = withinRunningTime(1000, new Promise((resolve) => setTimeout(resolve, 1050, 'heard')));
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1100);
  expect(await waiting).toBe('heard');
});

test('many waits on one signal put no warning of a leak in the log', async () => {
  const warn = vi.spyOn(process, 'emitWarning');
  const { signal } = new AbortController();
  await Promise.all(Array.from({ length: 128 }, () => sleep(1, signal)));
  expect(warn).not.toHaveBeenCalled();
});

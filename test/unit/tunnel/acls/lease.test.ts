import { expect, test, vi } from 'vitest';
import { Lease } from '../../../../src/tunnel/acls/lease.ts';
import { useVirtualTime } from '../../simulation/clock.ts';

useVirtualTime();

/** How long the lease lasts that follows readings of these lengths. */
async function secondsAfter(...readingsMs: number[]) {
  const send = vi.fn();
  const lease = new Lease(send);
  for (const ms of readingsMs) lease.noteReading(ms, 1500, 5000);
  await lease.renew(performance.now(), 5000);
  const seconds = (lease.endsAt - performance.now()) / 1000;
  expect(send.mock.calls).toEqual([[seconds / 5]]);
  return seconds;
}

test('the lease grows with the time that readings take, up to four times', async () => {
  const readingsMs = [50, 875, 876, 2125, 2126, 9000];
  expect(await Promise.all(readingsMs.map((ms) => secondsAfter(ms)))).toEqual([5, 5, 10, 10, 20, 20]);
});

test('one quick reading does not shorten it again, but a minute of them does', async () => {
  expect([await secondsAfter(2000, 50), await secondsAfter(2000, ...Array(40).fill(50))]).toEqual([10, 5]);
});

test.for([
  [5000, 1],
  [5001, 0],
])('a reading that began %i ms ago renews it %i times', async ([ageMs, times]) => {
  const send = vi.fn();
  const lease = new Lease(send);
  await lease.renew(performance.now() - ageMs, 5000);
  expect([send.mock.calls.length, lease.endsAt > performance.now()]).toEqual([times, times === 1]);
});

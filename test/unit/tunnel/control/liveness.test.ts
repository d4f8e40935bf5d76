import { expect, test } from 'vitest';
import { Liveness } from '../../../../src/tunnel/control/liveness.ts';

const QUIET = { heard: 0, sent: 0, dataIn: 0, dataOut: 0, countsHandshakes: true };

function pulseAfter(change: object, intervals = { own: 10, peer: 10 }) {
  const liveness = new Liveness(intervals);
  liveness.observe(QUIET, 0);
  liveness.observe({ ...QUIET, ...change }, 1000);
  return liveness;
}

test('a handshake is not traffic', () => {
  expect(pulseAfter({ dataOut: 116, dataIn: 60 }).isBusy(1000)).toBe(false);
  expect(pulseAfter({ dataOut: 96 }).isBusy(1000)).toBe(true);
});

test('where handshakes are not counted, a lone SYN of the same size is traffic', () => {
  expect(pulseAfter({ dataOut: 60, countsHandshakes: false }).isBusy(1000)).toBe(true);
});

test('the receiver of one-way traffic beats; its sender need not', () => {
  expect(pulseAfter({ heard: 1, dataIn: 96 }).needsHeartbeat(1000)).toBe(true);
  expect(pulseAfter({ sent: 1, dataOut: 96 }).needsHeartbeat(1000)).toBe(false);
});

test('with PersistentKeepalive off, an idle tunnel neither beats nor is expected to', () => {
  const liveness = pulseAfter({}, { own: 0, peer: 0 });
  expect([liveness.needsHeartbeat(1e7), liveness.isSilent(1e7)]).toEqual([false, false]);
});

test('time in which the process did not run is no silence', () => {
  const silentAfter = (readings: number[]) => {
    const liveness = pulseAfter({ heard: 1, dataOut: 96 });
    const isSilentAt = (at: number) => {
      liveness.observe({ ...QUIET, heard: 1, dataOut: at }, at);
      return liveness.isSilent(at);
    };
    return readings.find(isSilentAt);
  };
  const every250From = (first: number) => Array.from({ length: 20 }, (_, index) => first + 250 * index);
  expect(silentAfter(every250From(1250))).toBe(2500);
  expect(silentAfter(every250From(3500))).toBe(4500);
});

import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { converse } from '../../../../src/protocol/channel.ts';
import { checkBothDirections } from '../../../../src/tunnel/negotiate/repair.ts';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

const after = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

interface Side {
  /** What each use of WireGuard takes. */
  stepMs?: number;
  isHeard?: boolean;
}

/** Gives both verdicts. After a failed check each side reads one more message, as a repair does. */
async function check(sides: [Side, Side], saysSent = true) {
  const ends = sides.map(() => ({ rxBytes: 0, onText: (_: string) => {}, sent: [] as string[] }));
  const verdicts = sides.map(({ stepMs = 1, isHeard = true }, index) => {
    const [own, other] = [ends[index], ends[1 - index]];
    const wire = {
      send(text: string) {
        own.sent.push(JSON.parse(text).type);
        setTimeout(() => other.onText(text), 10);
      },
      listen: (onText) => Object.assign(own, { onText }),
      close() {},
    };
    const devices = {
      read: () => after(stepMs).then(() => ({ rxBytes: own.rxBytes })),
      sendKeepalive: () => after(stepMs).then(() => Object.assign(other, { rxBytes: other.rxBytes + Number(isHeard) })),
    };
    const tunnel = { theirs: { capabilities: saysSent ? ['sent'] : [] } };
    const pair = { self: { name: 'one' }, peer: { name: 'other' } };
    return converse(wire as never, pair as never, new AbortController().signal, async (channel) => {
      if (await checkBothDirections(devices as never, channel, tunnel as never, 400)) return true;
      channel.send({ type: 'primed' });
      await channel.expect('primed');
      return false;
    });
  });
  const all = Promise.all(verdicts);
  await vi.advanceTimersByTimeAsync(60_000);
  return { verdicts: await all, sent: ends.flatMap(({ sent }) => sent) };
}

test.each([1, 150, 3000])('a path that works passes, though one host takes %i ms for each step', async (stepMs) => {
  expect((await check([{ stepMs }, {}])).verdicts).toEqual([true, true]);
});

test.each([
  [false, true],
  [true, false],
  [false, false],
])('a dead direction fails on both hosts, fast or slow, and leaves no message behind (%s, %s)', async (one, other) => {
  for (const stepMs of [1, 500])
    expect((await check([{ stepMs, isHeard: one }, { isHeard: other }])).verdicts).toEqual([false, false]);
});

test('a peer that does not know "sent" is neither told it nor waited for', async () => {
  const { verdicts, sent } = await check([{ isHeard: false }, {}], false);
  expect(verdicts).toEqual([false, false]);
  expect(sent).not.toContain('sent');
});

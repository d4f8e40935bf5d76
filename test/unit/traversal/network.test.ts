import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { randomKey } from '../../../src/common/keys.ts';
import { reportTo } from '../../../src/common/report.ts';
import { createStats } from '../../../src/common/stats.ts';
import type { OwnPort } from '../../../src/routing/own-packets.ts';
import { probeLan } from '../../../src/traversal/lan.ts';
import { createNetwork } from '../../../src/traversal/network.ts';
import { punch } from '../../../src/traversal/punch.ts';
import { portInUse } from '../../../src/traversal/udp.ts';
import { recordingLog } from '../scratch.ts';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

const NETLINK_FAILS = new Error('netlink failed');
const PEER_LEFT = new Error('the peer has left');
const NOTHING = { sockets: [], ports: [], mappings: [], timers: 0 };

/** A host whose reconciler rejects, and a peer that hangs up on being asked anything. */
function hostWhereReconcileRejects(afterSuccesses: number) {
  const { log, lines } = recordingLog();
  const sockets = new Set<number>();
  const ports = new Set<OwnPort>();
  const mappings = new Set<number>();
  let successes = 0;
  const network = createNetwork({
    async openUdpSocket(wanted) {
      const port = wanted || 40_000;
      if (sockets.has(port)) throw portInUse(port, undefined);
      sockets.add(port);
      return { port, send: async () => undefined, listen() {}, close: async () => void sockets.delete(port) };
    },
    reconcile: async () => (successes++ < afterSuccesses ? [] : Promise.reject(NETLINK_FAILS)),
    queries: { localAddresses: async () => [] } as never,
    tailnet: { stunServers: async () => [] } as never,
    mappings: {
      request: async (port) => void mappings.add(port),
      release: (port) => mappings.delete(port),
      follow() {},
    },
    ports,
    uplinks: () => [],
    portRange: null,
    punchesHardNat: true,
    stats: createStats(),
    log,
  });
  const channel = {
    pair: {},
    signal: new AbortController().signal,
    send() {},
    expect: () => Promise.reject(PEER_LEFT),
  } as never;
  const request = {
    channel,
    secret: randomKey(),
    leads: true,
    fixedPort: 51820,
    fixedEndpoint: null,
    report: reportTo(log),
  };
  const inUse = () => ({
    sockets: [...sockets],
    ports: [...ports],
    mappings: [...mappings],
    timers: vi.getTimerCount(),
  });
  return { network, request, inUse, lines };
}

async function failureOf(work: Promise<unknown>) {
  const failure = work.catch((error) => error);
  await vi.advanceTimersByTimeAsync(1);
  return failure;
}

describe('reconcile rejects during a punch, and nothing leaks', () => {
  test('the ListenPort is free for the next try', async () => {
    const { network, request, inUse } = hostWhereReconcileRejects(0);
    expect(await failureOf(punch(network, request))).toBe(NETLINK_FAILS);
    expect(inUse()).toEqual(NOTHING);
    expect(await failureOf(punch(network, request))).toBe(NETLINK_FAILS);
  });

  test("a hard NAT's many sockets are closed", async () => {
    const { network, inUse } = hostWhereReconcileRejects(0);
    expect(await failureOf(network.openMany(256))).toBe(NETLINK_FAILS);
    expect(inUse()).toEqual(NOTHING);
  });

  test.for([punch, probeLan])('a failure to tidy is logged, and does not hide why %o failed', async (search) => {
    const { network, request, inUse, lines } = hostWhereReconcileRejects(1);
    expect(await failureOf(search(network, request))).toBe(PEER_LEFT);
    expect(inUse()).toEqual(NOTHING);
    expect(lines).toEqual([expect.stringMatching(/^warn: .*netlink failed/)]);
  });
});

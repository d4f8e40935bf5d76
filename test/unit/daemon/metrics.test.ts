import { expect, test } from 'vitest';
import { createStats } from '../../../src/common/stats.ts';
import { formatMetrics } from '../../../src/daemon/metrics.ts';
import { TOO_NARROW, tunnelStatus } from '../support/tunnel-status.ts';

const LABELS = 'interface="bob",peer="bob",kind="transparent"';

function samplesOf(changes: object) {
  const text = formatMetrics(
    { tunnels: [tunnelStatus(changes)], exitNode: null, holds: [], peers: [] },
    [],
    createStats(),
    0,
  );
  return text.match(/^wirescale_(tunnel_reason|loss_ratio|path_mtu_bytes).*/gm);
}

test("a tunnel has its reason's code, its path's MTU, and the loss of each direction of which that is known", () => {
  expect(samplesOf({})).toEqual([
    `wirescale_tunnel_reason{${LABELS},code="requested"} 1`,
    `wirescale_loss_ratio{${LABELS},direction="out"} 0.025`,
    `wirescale_path_mtu_bytes{${LABELS}} 1500`,
  ]);
  const lossless = { outbound: { bitsPerSecond: 0, loss: null }, inbound: { bitsPerSecond: 1, loss: 0 } };
  expect(samplesOf({ ...TOO_NARROW, ...lossless })).toEqual([
    `wirescale_tunnel_reason{${LABELS},code="narrow-path"} 1`,
    `wirescale_loss_ratio{${LABELS},direction="in"} 0`,
    `wirescale_path_mtu_bytes{${LABELS}} 1300`,
  ]);
});

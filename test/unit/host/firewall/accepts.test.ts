import { expect, test, vi } from 'vitest';
import { createAccepts } from '../../../../src/host/firewall/accepts.ts';

test("while no rule is wanted, a change of the host's firewall brings an edit only if it has brought back one of ours", async () => {
  const firewall = { revision: 0, hasOurs: false };
  const findTools = vi.fn(async () => []);
  const netfilter = {
    revision: () => firewall.revision,
    // The edit leaves this chain alone, and so runs no program.
    baseChains: async () => [{ family: 'inet', table: 'firewalld', name: 'input', hook: 'input' }],
    hasAccepts: async () => firewall.hasOurs,
  };
  const accepts = createAccepts(netfilter, {}, findTools);
  const edits = [];
  for (const change of [{}, {}, { revision: 1 }, { revision: 2, hasOurs: true }, { hasOurs: false }]) {
    Object.assign(firewall, change);
    findTools.mockClear();
    await accepts.ensure([]);
    edits.push(findTools.mock.calls.length > 0);
  }
  expect(edits).toEqual([true, false, false, true, false]);
});

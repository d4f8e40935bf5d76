// A table that no single transaction can hold, as in a user namespace. Packets try the rules after every transaction.
import { isDeepStrictEqual } from 'node:util';
import { expect, test } from 'vitest';
import { replacement } from '../../../../src/host/firewall/table-edits.ts';
import { loadInSteps } from '../../../../src/host/firewall/table-steps.ts';
import { ALICE, aclRule, CAROL, readPolicy, SELF, snapshot, splicePlan, wantedWith } from '../../support/hosts.ts';
import { createNftables } from '../../support/nftables.ts';

/** Room for the base chains, but not for one tunnel's rules. */
const ROOM = 6000;

/** alice and carol may reach that port. */
async function wanting(port: number, changes = {}) {
  const filter = [aclRule([ALICE, CAROL], [SELF], [port])];
  return wantedWith(snapshot(), [await splicePlan({ filter }, changes)]);
}

/** Gives what got in after each transaction, without repeats: by alice's tunnel to ports 1 and 2, and past the guard. */
async function load(before, after, { isKnown = true, room = ROOM } = {}) {
  const table = new Map<string, object>(before.firewall.inet.map((each) => [each.name, each]));
  const wanted = new Map<string, object>(after.firewall.inet.map((each) => [each.name, each]));
  function apply(command: string) {
    const [, verb, kind, name, rest = ''] = /^(\w+) (\w+) inet t (\S+) ?(.*)/.exec(command);
    const old = table.get(name);
    const listed = rest.slice(2, -2).split(', ');
    if (kind === 'rule') table.set(name, { ...old, rules: [...old.rules, rest] });
    else if (kind === 'element') {
      const added = wanted.get(name)?.elements.filter(({ key }) => listed.some((text) => text.split(' : ')[0] === key));
      const elements =
        verb === 'add' ? old.elements.concat(added) : old.elements.filter(({ key }) => !listed.includes(key));
      table.set(name, { ...old, elements });
    } else if (verb === 'delete') table.delete(name);
    else table.set(name, { ...(old ?? wanted.get(name)), ...(kind === 'chain' ? { rules: [] } : { elements: [] }) });
  }
  const seen: string[] = [];
  async function transact(commands: readonly string[]) {
    if (commands.join().length > room) return false;
    if (commands[1] === replacement('inet t', [])[1]) {
      table.clear();
      for (const [, name] of commands[2].matchAll(/^ {2}\w+ (\S+) \{$/gm)) table.set(name, wanted.get(name));
    } else commands.forEach(apply);
    // The hop passes the marks of both gates until the load has ended.
    const [nft, next] = [before, after].map(({ splice }) => {
      const loaded = createNftables();
      loaded.load({ splice, firewall: { ...before.firewall, inet: [...table.values()] } }, snapshot());
      return loaded;
    });
    const ports = [1, 2].filter((dport) =>
      [nft, next].some((each) => each.receive('alice', { from: ALICE, to: SELF, dport }, { hasLease: true })),
    );
    const isGuarded = nft.run('prerouting', { from: ALICE, to: SELF, iif: 'alice' }).verdict === 'drop';
    const isAs = ({ firewall }) => firewall.inet.every((each) => isDeepStrictEqual(table.get(each.name), each));
    if (table.has('gate')) expect([before, after].some(isAs), 'the gate has whole rules behind it').toBe(true);
    const state = `${ports.join() || 'closed'}${isGuarded ? '' : ', unguarded'}`;
    if (seen.at(-1) !== state) seen.push(state);
    return true;
  }
  const hasGap = await loadInSteps(transact, 'inet t', isKnown ? before.firewall.inet : undefined, after.firewall.inet);
  expect(table).toMatchObject(wanted);
  expect(table.size).toBe(wanted.size);
  return { seen, hasGap };
}

test('a table that is made anew admits nothing until it is whole, and its guard is never missing', async () => {
  expect(await load(await wanting(1), await wanting(2), { isKnown: false })).toEqual({
    seen: ['closed', '2'],
    hasGap: true,
  });
});

test('a new tunnel is added while the others carry on', async () => {
  const { peers } = await readPolicy({ filter: [aclRule([ALICE], [SELF], [1])] });
  const admitted = [{ device: 'alice', pairs: peers.get('alice').pairs, isCarrying: true, peerPorts: [] }];
  expect(await load(await wanting(1, { admitted }), await wanting(1))).toEqual({ seen: ['1'], hasGap: false });
});

test('a change that is too long closes the gate between the old rules and the new', async () => {
  expect(await load(await wanting(1), await wanting(2, { ownPorts: [22] }))).toEqual({
    seen: ['closed', '2'],
    hasGap: true,
  });
});

test('the whole splice goes in pieces too', async () => {
  const loaded = load(await wanting(1), wantedWith(snapshot(), []), { room: 1000 });
  expect(await loaded).toEqual({ seen: ['closed'], hasGap: true });
});

test('a rule that fits in no transaction is an error', async () => {
  await expect(load(await wanting(1), await wanting(2), { room: 100 })).rejects.toThrow('too long');
});

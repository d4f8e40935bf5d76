// The one rule of transparent tunnels: a probe gives the same result over Tailscale, over the tunnel, and after `down`.
import { expect } from 'vitest';
import type { Host } from '../host.ts';
import type { Lab } from '../lab.ts';
import { awaitBothEnds, expectFailure, remember } from '../scenario.ts';
import { until } from '../until.ts';
import { serveSourceAddress } from '../web.ts';

export interface World {
  lab: Lab;
  alice: Host;
  bob: Host;
}

export interface Probe {
  run: () => Promise<unknown>;
  gives: unknown;
  /** It is tailscaled's own business, which no tunnel may carry. */
  needsTailscale?: boolean;
}

/** A way that people set up their hosts. */
export interface Row {
  /** Runs on both hosts, before tailscaled starts. */
  boot?: string;
  /** Sets the hosts up, and gives the probes by name. bob tells each caller its address on TCP ports 8000 and 9000. */
  arrange(world: World): Promise<Record<string, Probe>>;
  /** No tunnel could honour the set-up, so `upgrade` and bob's `doctor` must name it in these words. */
  refusal?: RegExp;
  /** What the host's admin or its programs do while the tunnel is up. */
  meanwhile?(world: World): Promise<unknown>;
}

const BULK_BYTES = 200_000;

/** Rows that do not get in each other's way can share the hosts, and one upgrade. */
export async function compareWays(world: World, ...rows: Row[]) {
  const { alice, bob } = world;
  await Promise.all([8000, 9000].map((port) => serveSourceAddress(bob, port)));
  const probes: [string, Probe][] = [];
  for (const row of rows) probes.push(...Object.entries(await row.arrange(world)));

  async function check(way: string, chosen = probes) {
    const results = [];
    for (const [name, { run }] of chosen) results.push([name, await run()]);
    expect(Object.fromEntries(results), way).toEqual(
      Object.fromEntries(chosen.map(([name, { gives }]) => [name, gives])),
    );
  }

  // Servers take a moment to start, and tailscaled to apply a setting.
  const passesOverTailscale = () =>
    check('').then(
      () => true,
      () => false,
    );
  await until('the set-up to settle', passesOverTailscale).catch(() => check('over Tailscale'));
  const asBefore = await remember(alice, bob);

  const refusal = rows.find((row) => row.refusal)?.refusal;
  if (refusal) {
    expectFailure(await alice.wirescale('upgrade bob'), 1, 'host-unfit', refusal);
    expect((await bob.wirescale('doctor')).stdout.replace(/\s+/g, ' ')).toMatch(refusal);
    await check('after the refusal');
    return asBefore();
  }

  await alice.sh('wirescale upgrade bob');
  await awaitBothEnds(alice, bob, 'up');
  for (const row of rows) await row.meanwhile?.(world);
  await awaitBothEnds(alice, bob, 'up');
  await check(
    "tailscaled's own, beside the tunnel",
    probes.filter(([, { needsTailscale }]) => needsTailscale),
  );

  // With Tailscale's direct path and its relays cut, nothing but the tunnel can make a probe succeed.
  await Promise.all(['udp sport 41641', 'tcp dport 8443'].map((match) => alice.site.drop(`iifname lan ${match}`)));
  await Promise.all(['udp dport 41641', 'tcp sport 8443'].map((match) => alice.site.drop(`oifname lan ${match}`)));
  await check(
    'over the tunnel',
    probes.filter(([, { needsTailscale }]) => !needsTailscale),
  );
  const before = await bob.wireGuardBytes('alice');
  await alice.sh(
    `head -c ${BULK_BYTES} /dev/zero | timeout 60 socat -t 30 - TCP:${bob.tailnetAddress}:${await sink(bob)}`,
  );
  expect((await bob.wireGuardBytes('alice')) - before).toBeGreaterThan(BULK_BYTES);
  await alice.site.repair();

  await alice.reachesOverTailnet(bob);
  await alice.sh('wirescale down bob');
  await awaitBothEnds(alice, bob, undefined);
  await check('after down');
  await asBefore();
}

/** Starts a server that reads all that it is sent, and answers with the count. Gives its port. */
export async function sink(host: Host, port = 8001) {
  host.start(`exec socat -t 30 TCP-LISTEN:${port},reuseaddr,fork SYSTEM:'wc -c'`);
  await until('the server to listen', () => host.succeeds(`ss -Hltn 'sport = :${port}' | grep -q .`));
  return port;
}

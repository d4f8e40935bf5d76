// In a user namespace, one transaction of nft holds far less than these ACLs.
import { joinSites, largeFilter } from '../lab/routes.ts';
import { awaitBothEnds, expect, scenario, until } from '../lab/scenario.ts';
import { seenAs } from '../lab/web.ts';

scenario(
  'routers in user namespaces enforce a rule with 3,000 sources and destinations, up to a limit',
  async ({ lab }) => {
    const { alice, bob } = await lab.transparentPair({ unprivileged: true });
    const { here, there } = await joinSites(lab, alice, bob);
    await here.device.sh('ip address add 10.33.0.3 dev eth0');
    const from = (source: string) => seenAs(here.device, there.address, 80, `,bind=${source},connect-timeout=0.5`);
    const connects = () => until('the device to connect', async () => (await from(here.address)) === here.address);
    async function isEnforcedInTunnel() {
      await awaitBothEnds(alice, bob, 'up');
      await until('pings to ride', async () => {
        const before = await alice.wireGuardBytes('bob');
        const isAnswered = await here.device.succeeds(`ping -q -c 20 -i 0.002 -w 1 -s 1000 ${there.address}`);
        return isAnswered && (await alice.wireGuardBytes('bob')) - before > 40_000;
      });
      await connects();
      expect(await from('10.33.0.3')).toBeUndefined();
    }
    await lab.control.setFilter(bob, largeFilter(3000));
    await alice.sh('wirescale upgrade bob');
    await isEnforcedInTunnel();

    // A new daemon makes the table anew.
    await bob.daemon.stop('SIGKILL');
    await bob.startDaemon();
    await isEnforcedInTunnel();

    // The chain of the ACLs now changes by more than one transaction holds.
    await lab.control.setFilter(
      bob,
      largeFilter(300, (index) => 79 + index),
    );
    await until('the new rules', () =>
      bob.succeeds('nft list chain inet wirescale routed_acl/alice | grep -c "dport 378"'),
    );
    await isEnforcedInTunnel();

    await lab.control.setFilter(bob, largeFilter(10_001));
    for (const [host, link] of [
      [alice, 'bob'],
      [bob, 'alice'],
    ] as const) {
      await host.awaitTunnel(link, ({ state, reason }) => state === 'fallback' && /the limit is 20000/.test(reason));
    }
    await connects();
  },
);

// Version 2.1.0 knows less of what tailscaled does besides carrying, so the newer end must make up for it.
import { compareWays, type Row } from '../lab/other-hosts/compare.ts';
import { byTailscaled } from '../lab/other-hosts/probes.ts';
import { appConnector, OVERLAPPING_ROUTES, UNECHOED_PEER_API } from '../lab/other-hosts/routed-rows.ts';
import { scenario } from '../lab/scenario.ts';

/** The same row, in which the probes with matching names now stay on Tailscale. */
const leaving = (names: RegExp, row: Row): Row => ({
  ...row,
  async arrange(world) {
    const probes = Object.entries(await row.arrange(world));
    return Object.fromEntries(probes.map(([name, probe]) => [name, names.test(name) ? byTailscaled(probe) : probe]));
  },
});

scenario.concurrent.for<[string, string, Row[]]>([
  ['alice', 'overlapping routes', [leaving(/^datagrams/, OVERLAPPING_ROUTES)]],
  ['bob', 'overlapping routes and an unechoed PeerAPI port', [OVERLAPPING_ROUTES, UNECHOED_PEER_API]],
  ['bob', 'an app connector', [leaving(/device/, appConnector(false))]],
])('with 2.1.0 on %s, a tunnel changes nothing on hosts with %s', async ([older, , rows], { lab }) => {
  const [alice, bob] = await Promise.all(
    ['alice', 'bob'].map((name) =>
      lab.host(name, 'cone', { setUp: rows[0].boot, released: name === older && '2.1.0' }),
    ),
  );
  await Promise.all([bob.sh('wirescale allow alice'), alice.reachesOverTailnet(bob)]);
  await compareWays({ lab, alice, bob }, ...rows);
});

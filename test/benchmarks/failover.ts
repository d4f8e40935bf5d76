import { acceptRoutes, advertise } from '../lab/routes.ts';
import { sleep } from '../lab/until.ts';
import { inLab, repeat, report, runs, startPing } from './measure.ts';

const [SUBNET, DEVICE] = ['10.44.0.0/24', '10.44.0.1'];

/** The primary of two routers stops serving its subnet at the moment that the control server moves the route. */
export function failover() {
  return inLab(async (lab) => {
    const [{ alice, bob }, carol] = await Promise.all([lab.transparentPair(), lab.host('carol')]);
    let [primary, standby] = [bob, carol];
    await Promise.all([bob, carol].map((router) => advertise(lab, router, [SUBNET])));
    await Promise.all([
      lab.control.edit(carol, { Routes: [] }),
      acceptRoutes(alice),
      bob.sh(`ip address add ${DEVICE} dev lo`),
      carol.sh('wirescale allow alice'),
      alice.reachesOverTailnet(carol),
    ]);
    async function outage() {
      const ping = await startPing(alice, DEVICE);
      await sleep(2000 + 1500 * Math.random());
      await Promise.all([
        primary.sh(`ip address delete ${DEVICE}/32 dev lo`),
        standby.sh(`ip address add ${DEVICE} dev lo`),
        lab.control.edit(primary, { Routes: [] }),
        lab.control.edit(standby, { Routes: [SUBNET] }),
      ]);
      [primary, standby] = [standby, primary];
      await sleep(500);
      return (await ping.stop()).outage;
    }
    report('Outage in a failover between subnet routers, on Tailscale', await repeat(runs(6), outage), 's');
    await alice.sh('wirescale upgrade bob carol');
    report('The same, between two tunnels', await repeat(runs(6), outage), 's');
  });
}

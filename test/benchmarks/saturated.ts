import { inLab, report, runs, THOUSAND_RULES } from './measure.ts';

/** A large packet filter makes each reading of the policy slow, on an emulated core that four flows already fill. */
export function saturated() {
  return inLab(async (lab) => {
    const { alice, bob } = await lab.transparentPair({ vm: true });
    await Promise.all([alice, bob].map((host) => lab.control.setFilter(host, THOUSAND_RULES)));
    await bob.start('exec iperf3 --server --forceflush').says('listening');
    await alice.sh('wirescale upgrade bob');
    await Promise.all([alice.awaitTunnel('bob', 'up', 120), bob.awaitTunnel('alice', 'up', 120)]);
    // Spliced packets leave before tailscale0 counts them.
    const sent = async () =>
      (await alice.sh('cat /sys/class/net/{bob,tailscale0}/statistics/tx_bytes')).split('\n').map(Number);
    const before = await sent();
    const minutes = runs(10);
    await alice.sh(`iperf3 --time ${60 * minutes} --interval 0 --parallel 4 --client ${bob.tailnetAddress}`);
    const [byTunnel, byTailscale] = (await sent()).map((bytes, index) => bytes - before[index]);
    const fallbacks = (await Promise.all([alice.log(), bob.log()])).join('\n').match(/back on Tailscale: .*/g) ?? [];
    report(`Fallbacks to Tailscale in ${minutes} minutes with a full core`, [fallbacks.length], '');
    report('Bytes that went by Tailscale', [(100 * byTailscale) / (byTunnel + byTailscale)], '%');
    for (const fallback of fallbacks) console.error(fallback);
  });
}

import type { SiteKind } from '../lab/site.ts';
import { inLab, median, repeat, runs, seconds } from './measure.ts';

const KINDS: SiteKind[] = ['public', 'cone', 'leaky', 'hard', 'double', 'mapping', 'ipv6'];
const PAIRINGS = KINDS.flatMap((first, index) => KINDS.slice(index).map((second) => [first, second]));

function measure([first, second]: SiteKind[], isImpaired: boolean) {
  return inLab(async (lab) => {
    const sites = [await lab.site(first, { delayMs: isImpaired ? 50 : 0 }), await lab.site(second)];
    for (const site of sites) if (site.kind === 'mapping') await site.startMapper();
    const { alice, bob } = await lab.pair(sites[0], sites[1]);
    const isDirect = await alice.succeeds(`tailscale ping -c 6 --timeout 1s ${bob.tailnetAddress}`);
    if (isImpaired) await alice.site.drop('numgen random mod 20 0');
    const isHopeless = (first === 'hard' && second === 'hard') || (first === 'ipv6') !== (second === 'ipv6');
    const results = await repeat(isHopeless ? 1 : runs(20), async (index) => {
      const [asker, answerer] = index % 2 ? [bob, alice] : [alice, bob];
      let isUp: boolean;
      const time = await seconds(async () => {
        const { code, output } = await asker.wirescale(`upgrade ${answerer.name}`);
        isUp = code === 0;
        if (!isUp && !isHopeless) console.error(`${first} and ${second}:\n${output}`);
      });
      await asker.sh('wirescale down --all');
      // Real punches are minutes apart; back to back they would use up the budget for hard NATs.
      if (index % 3 === 2 && [first, second].some((kind) => kind === 'hard' || kind === 'mapping'))
        await Promise.all([alice.restartDaemon(), bob.restartDaemon()]);
      return { isUp, time };
    });
    const cells = `${results.filter(({ isUp }) => isUp).length} of ${results.length} | ${median(results.map(({ time }) => time)).toFixed(2)} s`;
    return `| ${first} | ${second} | ${cells} | ${isDirect ? 'direct' : 'relayed'} |`;
  });
}

/** Prints a row for each pairing. */
async function table(isImpaired: boolean) {
  console.log('\n| One site | The other | Tunnels made | Median time | Tailscale |\n| --- | --- | --- | --- | --- |');
  // An impaired link leaves the processors idle, so several labs can share them.
  const atOnce = isImpaired ? 4 : 1;
  for (let start = 0; start < PAIRINGS.length; start += atOnce) {
    const rows = PAIRINGS.slice(start, start + atOnce).map((pairing) =>
      measure(pairing, isImpaired).catch((error) => `| ${pairing.join(' | ')} | ${error.message} | | |`),
    );
    console.log((await Promise.all(rows)).join('\n'));
  }
}

export const paths = () => table(false);
export const impaired = () => table(true);

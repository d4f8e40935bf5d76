import { now } from '../common/async.ts';
import type { WirescaleError } from '../common/errors.ts';
import type { Netfilter } from '../host/firewall/netfilter.ts';
import { findSpecialTreatment, type Rulesets, readRulesets } from '../host/firewall/special.ts';
import { lowPortsNeedRoot, type Survey } from '../host/survey.ts';
import { unfit } from '../tailnet/policy.ts';

/** iptables-legacy changes without notice. */
const RECHECK_MS = 30_000;

/** For each interface name, what about this host rules out a transparent tunnel on it. */
export type Fitness = (devices: readonly string[]) => Promise<Map<string, WirescaleError>>;

export function createFitness(
  netfilter: Pick<Netfilter, 'generation'>,
  survey: Pick<Survey, 'tailscaleLink'>,
): Fitness {
  let known: { rulesets: Rulesets; link: string; generation: number; at: number } | undefined;

  return async (devices) => {
    if (!(await lowPortsNeedRoot())) {
      const failure = unfit(
        'any of its users can pose as the daemon',
        'Run "sysctl net.ipv4.ip_unprivileged_port_start=1024".',
      );
      return new Map(devices.map((device) => [device, failure]));
    }
    const generation = await netfilter.generation();
    if (known?.generation !== generation || now() - known.at > RECHECK_MS) {
      known = { rulesets: await readRulesets(), link: await survey.tailscaleLink(), generation, at: now() };
    }
    const { rulesets, link } = known;
    return new Map(
      devices.flatMap((device) => {
        const special = findSpecialTreatment(rulesets, link, device);
        return special
          ? [[device, unfit(special.finding, `So that the tunnel is treated alike, ${special.remedy}`)]]
          : [];
      }),
    );
  };
}

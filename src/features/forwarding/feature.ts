// The options iptables-accept, iptables-forward and iptables-masquerade of a configured tunnel.
import type { Services } from '../../tunnel/services.ts';
import { hasRoutes } from '../../tunnel/state/states.ts';
import type { Feature } from '../feature.ts';
import { adviceOnFirewall } from './firewall-advice.ts';
import { planForwarding } from './plan.ts';

export function createForwarding({ registry, accepts, netfilter }: Services): Feature {
  return {
    plan() {
      const routed = registry.all().filter(({ state }) => hasRoutes(state));
      return routed.length > 0 ? planForwarding(routed) : undefined;
    },
    async onUp(tunnel, _isRecreated, report) {
      const advice = await adviceOnFirewall(tunnel, accepts, netfilter);
      if (advice) report.warn(advice);
    },
  };
}

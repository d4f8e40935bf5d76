// Ready-made inputs for the planners: a host's snapshot, and the replies of its tailscaled.
import type { HostSnapshot } from '../../../src/routing/model.ts';
import { HOP_LINK } from '../../../src/routing/numbers.ts';
import { type FeaturePlan, type PlanInput, planHost } from '../../../src/routing/plan.ts';
import { planSplice } from '../../../src/routing/splice/plan.ts';
import { createPolicyReader } from '../../../src/tailnet/policy.ts';
import { createNftables } from './nftables.ts';

export const [SELF, ALICE, CAROL] = ['100.64.0.1', '100.64.0.2', '100.64.0.3'];
export const [SELF6, ALICE6, CAROL6] = ['fd7a:115c:a1e0::1', 'fd7a:115c:a1e0::2', 'fd7a:115c:a1e0::3'];

export function snapshot(changes: Partial<HostSnapshot> = {}): HostSnapshot {
  return {
    mainRoutes: [],
    foreignRules: [],
    hostRoutes: [],
    tailscaleLink: 'tailscale0',
    ownAddresses: [SELF, SELF6],
    addresses: ['192.168.1.2/24', '2001:db8:1::2/64', `${SELF}/32`, `${SELF6}/128`],
    linkIndexes: new Map([HOP_LINK, 'alice', 'carol'].map((name, index) => [name, 10 + index])),
    families: [4, 6],
    hasOpenLowPorts: false,
    hasStrictRpFilter: false,
    stableSources: [],
    ...changes,
  };
}

export function wantedWith(host: HostSnapshot, plans: FeaturePlan[], input: Partial<PlanInput> = {}) {
  return planHost({ links: [], routed: [], ports: [], uplinks: [], ...input }, host, plans);
}

/** The interpreter, with the always-present chains and those of the plans loaded. */
export function nftablesWith(
  host: HostSnapshot,
  plans: FeaturePlan[],
  input: Partial<PlanInput> = {},
  now = undefined,
) {
  const nft = createNftables(now);
  nft.load(wantedWith(host, plans, input), host);
  return nft;
}

/** Tailscale's link as tailscaled makes it, on a recent kernel. */
export const BARE_LINK = {
  name: 'tailscale0',
  mtu: 1280,
  egressQdiscs: [],
  hasIngressQdisc: false,
  hasEgressFilters: false,
  hasIngressFilters: false,
  hasXdp: false,
  canHookEgress: true,
};

/** A node of the netmap. `routes` are its approved routes. */
export function node(
  id: number,
  name: string,
  { routes = [], ...more }: Record<string, unknown> & { routes?: string[] } = {},
) {
  const Addresses = [`100.64.0.${id}/32`, `fd7a:115c:a1e0::${id}/128`];
  return { ID: id, StableID: name, Key: `nodekey:${name}`, Addresses, AllowedIPs: [...Addresses, ...routes], ...more };
}

/** A rule of the netmap's packet filter. Its usual protocols are TCP, UDP, ICMP and ICMPv6. */
export function aclRule(Srcs: string[], networks: string[], [First, Last = First]: number[], more = {}) {
  const Dsts = networks.map((Net) => ({ Net, Ports: { First, Last } }));
  return { IPProto: [6, 17, 1, 58], Srcs, Dsts, ...more };
}

/** What tailscaled says. The peers are alice and carol, and `self`, `alice` and `carol` add fields to their nodes. */
export interface Tailscaled {
  filter?: unknown;
  prefs?: object;
  self?: object;
  alice?: object;
  carol?: object;
  others?: object[];
  servePorts?: number[];
  status?: object;
  mayBypassFlowLogs?: boolean;
  /** Stands in for the whole netmap. */
  netmap?: unknown;
}

/** Each reading sees the object as it is then. */
export function policyReader(given: Tailscaled) {
  const prefs = { ShieldsUp: false, RunSSH: false, RouteAll: true, ExitNodeID: '', AdvertiseRoutes: null };
  const self = { key: 'nodekey:self', fullName: 'self', addresses: [SELF] };
  return createPolicyReader({
    api: {
      async netmap() {
        const Peers = [node(2, 'alice', given.alice), node(3, 'carol', given.carol), ...(given.others ?? [])];
        const usual = { SelfNode: node(1, 'self', given.self), Peers, PacketFilter: given.filter ?? null };
        const netmap = 'netmap' in given ? given.netmap : usual;
        return { bytes: Buffer.from(JSON.stringify(netmap) ?? ''), parse: () => netmap };
      },
      prefs: async () => ({ ...prefs, ...given.prefs }),
      servePorts: async () => given.servePorts ?? [],
    },
    mayBypassFlowLogs: () => given.mayBypassFlowLogs ?? false,
    readStatus: async () => ({
      state: 'Running',
      hasTun: true,
      self,
      scope: '',
      version: '1.102.5',
      peerApiPorts: [],
      ...given.status,
    }),
  });
}

export const readPolicy = (given: Tailscaled) => policyReader(given)(new Set(['alice', 'carol']));

/** The splice of a host with tunnels to alice and carol. `alice` and `carol` change their tunnels, and `routing` the rest. */
export async function splicePlan(
  given: Tailscaled,
  { alice = {}, carol = {}, isSent = true, followsPeer = false, host = snapshot(), ...routing } = {},
) {
  const { peers, ownPorts, ownRoutes } = await readPolicy(given);
  const admitted = [...peers].map(([device, { pairs, networks, sources, grants }]) => ({
    device,
    pairs,
    isCarrying: true,
    peerPorts: [],
    routed: sources.length + ownRoutes.length > 0 ? { networks, sources, grants, isSent, followsPeer } : undefined,
    ...{ alice, carol }[device],
  }));
  const links = ['alice', 'carol'];
  const usual = {
    links,
    ruledLinks: links,
    gateLink: HOP_LINK,
    outlet: 'egress-hook',
    admitted,
    ownPorts,
    ownRoutes,
    leaseSeconds: 5,
    allowsLarger: true,
  };
  return planSplice({ ...usual, ...routing }, host);
}

/** That host's tables, with a fresh lease. `clock.ms` is the time. */
export async function splicedHost(given: Tailscaled, changes = {}) {
  const clock = { ms: 0 };
  const nft = nftablesWith(snapshot(), [await splicePlan(given, changes)], {}, () => clock.ms);
  nft.renewLease();
  return { ...nft, clock };
}

import type { ExitRouting } from '../../../../src/features/exit-node/routes.ts';
import { snapshot } from '../../support/hosts.ts';

/** An exit node that works, through the tunnel `alice`. */
export const EXIT: ExitRouting = {
  device: 'alice',
  isWorking: true,
  addresses: ['10.9.0.1', 'fd09::1'],
  killSwitch: true,
  allowsLan: true,
  dnsServers: ['10.9.0.2', 'fd09::2'],
  formerResolvers: ['198.51.100.53'],
  namesAllowedWhileBlocked: ['controlplane.tailscale.com'],
  servedPorts: [22],
};

export const BLOCKED: ExitRouting = { ...EXIT, device: undefined, isWorking: false };

const route = (destination: string, more = {}) => ({
  destination,
  hasGateway: false,
  refuses: false,
  isInner: false,
  ...more,
});

const markRule = (priority: number, value: number, more = {}) => ({
  family: 4,
  priority,
  mark: { value, mask: 0xf00 },
  action: { kind: 'lookup', table: 7 },
  isInverted: false,
  isForOthers: true,
  ...more,
});

export const HOST = snapshot({
  // Only the first of these rules takes a mark past the exit.
  foreignRules: [
    markRule(100, 0x100),
    markRule(200, 0x200, { isInverted: true }),
    markRule(300, 0),
    markRule(32000, 0x300),
  ],
  mainRoutes: [
    route('0.0.0.0/0', { hasGateway: true }),
    route('192.168.1.0/24'),
    route('2001:db8:1::/48'),
    route('198.18.0.0/16'),
    route('192.168.2.0/24', { hasGateway: true }),
    route('172.17.0.0/16', { isInner: true }),
    route('10.66.0.0/16', { refuses: true }),
    // What a hostile DHCP server might slip in, to draw traffic past the tunnel.
    route('203.0.113.0/24', { hasGateway: true }),
    route('198.20.0.0/15'),
    route('2001:db8:2::/47'),
  ],
});

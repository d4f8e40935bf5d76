// The kernel's announcements of changes to links, addresses, routes, rules and nftables.
import { RawNetlinkSocket } from 'netlink/dist/raw.js';
import { isNotable } from './netlink/routes.ts';
import { NETLINK_NETFILTER, NETLINK_ROUTE } from './netlink/socket.ts';

const RTNLGRP = { LINK: 1, IPV4_IFADDR: 5, IPV4_ROUTE: 7, IPV4_RULE: 8, IPV6_IFADDR: 9, IPV6_ROUTE: 11, IPV6_RULE: 19 };
const NFNLGRP_NFTABLES = 7;
const ROUTE_MESSAGES = [24, 25];
const PAYLOAD_OFFSET = 16;

const REOPEN_MS = 100;

/** Calls back whenever links, addresses, routes or rules that wirescale depends on may have changed. */
export function watchRouting(onChange: () => void): void {
  subscribe(NETLINK_ROUTE, Object.values(RTNLGRP), (message) => isRelevant(message) && onChange());
}

export function watchNftables(onChange: () => void): void {
  subscribe(NETLINK_NETFILTER, [NFNLGRP_NFTABLES], onChange);
}

/** Calls back without a message if some may have been lost. */
function subscribe(protocol: number, groups: readonly number[], listener: (message?: Buffer) => void): void {
  const socket = new RawNetlinkSocket(protocol);
  for (const group of groups) socket.addMembership(group);
  socket.on('message', listener).on('truncatedMessage', () => listener());
  // A burst overflows the socket's buffer, and the addon closes a socket after any error.
  socket.once('error', () =>
    setTimeout(() => {
      subscribe(protocol, groups, listener);
      listener();
    }, REOPEN_MS),
  );
}

function isRelevant(message: Buffer | undefined): boolean {
  return !message || !ROUTE_MESSAGES.includes(message.readUInt16LE(4)) || isNotable(message.subarray(PAYLOAD_OFFSET));
}

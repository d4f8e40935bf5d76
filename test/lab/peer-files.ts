import type { Host } from './host.ts';

/** The two ends of the tunnel that `connectFiles` describes. */
export const ALICE = '192.168.3.1';
export const BOB = '192.168.3.2';

type Keys = Record<string, string | number | boolean | string[]>;
const PEER_KEYS = ['PublicKey', 'PresharedKey', 'AllowedIPs', 'Endpoint', 'PersistentKeepalive'];

/** A peer file with each key in its section. A list gives a line for each item. */
export function peerFileText(keys: Keys) {
  const sectionOf = (key: string) =>
    PEER_KEYS.includes(key) ? 'Peer' : /^[a-z]/.test(key) ? 'Wirescale' : 'Interface';
  const lines = ['Interface', 'Peer', 'Wirescale'].flatMap((section) => {
    const entries = Object.entries(keys).filter(([key]) => sectionOf(key) === section);
    const assignments = entries.flatMap(([key, value]) => [value].flat().map((item) => `${key} = ${item}`));
    return entries.length ? [`[${section}]`, ...assignments] : [];
  });
  return `${lines.join('\n')}\n`;
}

export const FORWARDS = { 'iptables-forward': true, 'iptables-masquerade': true };

/** Gives each host a file for the other: the smallest one, plus these keys. */
export async function connectFiles(alice: Host, bob: Host, onAlice: Keys = {}, onBob: Keys = {}) {
  await Promise.all([
    alice.peerFile(bob, peerFileText({ Address: ALICE, AllowedIPs: '192.168.3.0/24', ...onAlice })),
    bob.peerFile(alice, peerFileText({ Address: BOB, AllowedIPs: '192.168.3.0/24', ...onBob })),
  ]);
}

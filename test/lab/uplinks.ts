// Hosts with more than one way out.
import type { Host } from './host.ts';
import type { Lab } from './lab.ts';
import { cable, type Site, type SiteKind } from './site.ts';
import { until } from './until.ts';

/** Plugs a namespace host into a second site, by eth1. The caller adds the routes. */
export async function secondUplink(lab: Lab, host: Host, kind: SiteKind = 'cone') {
  const site = await lab.site(kind);
  const { device, address, address6 } = site.newPort();
  await cable(site.router, device, host.machine, 'eth1');
  await site.router.sh(`ip link set ${device} master lan`);
  await host.sh(`ip address add ${address}/24 dev eth1`);
  if (address6) await host.sh(`ip address add ${address6}/64 dev eth1 nodad`);
  return site;
}

/** A VPN provider's server, and /run/vpn.conf on the host for a full tunnel to it. Gives the server's address. */
export async function vpnProvider(lab: Lab, host: Host) {
  const server = await lab.host('provider', 'public', { tailscale: false, daemon: false });
  const keyPair = async () => (await server.sh('key=$(wg genkey); echo $key; echo $key | wg pubkey')).split('\n');
  const [[serverKey, serverPublic], [hostKey, hostPublic]] = [await keyPair(), await keyPair()];
  const file = (key: string, own: string, peer: string) =>
    `[Interface]\nPrivateKey = ${key}\n${own}\n[Peer]\n${peer}\n`;
  await server.write(
    '/run/vpn.conf',
    file(serverKey, 'Address = 10.64.0.1/24\nListenPort = 51820', `PublicKey = ${hostPublic}\nAllowedIPs = 10.64.0.2`),
  );
  await server.sh(`wg-quick up /run/vpn.conf >/dev/null 2>&1; sysctl -q net.ipv4.ip_forward=1
    iptables -t nat -A POSTROUTING -s 10.64.0.2 -j MASQUERADE; iptables -A INPUT -p udp ! --dport 51820 -j DROP`);
  const peer = `PublicKey = ${serverPublic}\nAllowedIPs = 0.0.0.0/0\nEndpoint = ${server.lanAddress}:51820`;
  await host.write('/run/vpn.conf', file(hostKey, 'Address = 10.64.0.2', peer));
  return server.lanAddress;
}

/** Waits until pings to that address of the peer's ride the tunnel, which the peer sees come from that public address. */
export function awaitLeavingBy(host: Host, peer: Host, address: string, uplink: string, seenAs: string) {
  return until(`the tunnel to leave by ${uplink}, from ${seenAs}`, async () => {
    const [ours, theirs] = await Promise.all([host.tunnel(peer.name), peer.tunnel(host.name)]);
    if (ours?.uplink !== uplink || !theirs?.endpoint.includes(`${seenAs}${seenAs.includes(':') ? ']' : ''}:`))
      return false;
    const before = await peer.wireGuardBytes(host.name);
    const isAnswered = await host.succeeds(`ping -q -c 20 -i 0.002 -w 1 -s 1000 ${address}`);
    return isAnswered && (await peer.wireGuardBytes(host.name)) - before > 40_000;
  });
}

/** Waits until tailscaled's own STUN requests reach that site's router. */
export async function awaitTailscaleBy(host: Host, site: Site) {
  const count = await site.count('udp sport 41641 udp dport 3478');
  await until("Tailscale's packets at that router", async () => {
    await host.sh('tailscale debug restun');
    return (await count()) > 0;
  });
}

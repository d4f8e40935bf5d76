import { WirescaleError } from '../../../src/common/errors.ts';
import { aclRule } from '../support/hosts.ts';

const EVERYWHERE = ['0.0.0.0/0', '::/0'];

/** One host's tailscaled. Tests change its fields, and then call the world's `announce`. */
export class Tailscaled {
  state = 'Running';
  /** `stopped` refuses every request, and `hung` never answers one. */
  fault: 'stopped' | 'hung' | undefined;
  /** The node has been deleted from the tailnet. */
  isDeleted = false;
  /** How many more nodes its netmap has. */
  strangers = 0;
  /** Its approved subnet routes. */
  routes: string[] = [];
  filter: unknown = [aclRule(EVERYWHERE, EVERYWHERE, [0, 65535])];
  prefs = { ShieldsUp: false, RunSSH: false, RouteAll: true, ExitNodeID: '', AdvertiseRoutes: null };
  /** Where disco pings are answered from. */
  path: 'relay' | { address: string; port: number } = 'relay';
  readonly node;

  constructor(
    name: string,
    private readonly number: number,
    private readonly tailnet: () => Tailscaled[],
  ) {
    this.node = {
      ...{ id: name, key: `nodekey:${name}`, fullName: name, hostName: name, addresses: [`100.64.0.${number}`] },
      ...{ endpoints: [], tags: [], user: `${name}@example.com`, os: 'linux', online: true },
      ...{ expired: false, keyExpiry: null, isUnsigned: false, masquerade: null },
    };
  }

  private get peers() {
    return this.tailnet().filter((other) => other !== this && !other.isDeleted);
  }

  private get netmapNode() {
    const { id, key, addresses, isUnsigned } = this.node;
    const Addresses = addresses.map((address) => `${address}/32`);
    const AllowedIPs = [...Addresses, ...this.routes];
    return { ID: this.number, StableID: id, Key: key, Addresses, AllowedIPs, UnsignedPeerAPIOnly: isUnsigned };
  }

  private answering =
    (reply) =>
    async (...args) => {
      if (this.fault === 'hung') await new Promise((resolve) => setTimeout(resolve, 10_000));
      if (this.fault) throw new WirescaleError('tailscale-unavailable', 'tailscaled is not running.', { hint: '' });
      return reply(...args);
    };

  readonly api = {
    status: this.answering(({ peers }) => ({
      ...{
        version: '1.102.5',
        state: this.state,
        hasTun: true,
        suffix: '',
        tailnetName: 'lab',
        homeRegion: '',
        peerApiPorts: [],
      },
      self: this.node,
      peers: peers ? this.peers.map(({ node }) => node) : [],
    })),
    whois: this.answering((address) => this.peers.find(({ node }) => node.addresses.includes(address))?.node),
    netmap: this.answering(() => {
      const Peers = [...this.peers.map((peer) => peer.netmapNode), ...Array(this.strangers).fill({})];
      const text = JSON.stringify({ SelfNode: this.netmapNode, Peers, PacketFilter: this.filter });
      return { bytes: Buffer.from(text), parse: () => JSON.parse(text) };
    }),
    prefs: this.answering(() => ({ ...this.prefs })),
    servePorts: this.answering(() => []),
    derpMap: this.answering(() => null),
    profileCount: this.answering(() => 1),
    pathTo: async () => this.path,
    directEndpoint: async () => undefined,
  };
}

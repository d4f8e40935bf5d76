import type { Store } from '../../../src/common/store.ts';
import type { LocalApi } from '../../../src/tailnet/local-api.ts';
import type { PinFiles } from '../../../src/tailnet/pins.ts';
import type { TailnetNode, TailnetStatus } from '../../../src/tailnet/replies.ts';

/** The node with that number for its ID and at the end of its address. */
export function node(name: string, number: number, more: Partial<TailnetNode> = {}): TailnetNode {
  return {
    id: String(number),
    key: `nodekey:${name}`,
    fullName: `${name}.lab.example`,
    hostName: name,
    addresses: [`100.64.0.${number}`],
    endpoints: [],
    tags: [],
    user: 'ann',
    os: 'linux',
    online: true,
    expired: false,
    keyExpiry: null,
    isUnsigned: false,
    masquerade: null,
    ...more,
  };
}

/** alice's status, with bob as her one peer. */
export function statusOf(more: Partial<TailnetStatus> = {}): TailnetStatus {
  const tailnet = { suffix: 'lab.example', tailnetName: 'lab', self: node('alice', 1), peers: [node('bob', 2)] };
  return { version: '1.102.5', state: 'Running', hasTun: true, homeRegion: 'home', ...tailnet, ...more };
}

/** A test changes `status` and the other facts as it goes. */
export function fakeTailscaled(initial: Partial<TailnetStatus> = {}) {
  const facts = { status: statusOf(initial), controlUrl: 'https://one.example', logins: 1, listings: 0 };
  const api = {
    async status({ peers }) {
      if (peers) facts.listings++;
      // As in tailscaled, only whois says that a node is unsigned.
      return {
        ...facts.status,
        peers: peers ? facts.status.peers.map((each) => ({ ...each, isUnsigned: false })) : [],
      };
    },
    whois: async (address) =>
      [facts.status.self, ...facts.status.peers].find((each) => each?.addresses.includes(address)),
    prefs: async () => ({ ControlURL: facts.controlUrl }),
    profileCount: async () => facts.logins,
  } as LocalApi;
  return Object.assign(facts, { api });
}

export function storeInMemory<Item>(records = new Map<string, Item>()): Store<Item> & { records: typeof records } {
  return {
    records,
    load: async () => [...records.values()],
    save: async (name, item) => void records.set(name, item),
    remove: async (name) => void records.delete(name),
  };
}

export function pinFilesInMemory(files = new Map<string, string>()): PinFiles {
  return {
    read: async (path) => files.get(path),
    write: async (path, text) => void files.set(path, text),
    remove: async (path) => files.delete(path),
    list: async (folder) =>
      [...files.keys()].flatMap((path) => new RegExp(`^${folder}/([^/]+)$`).exec(path)?.[1] ?? []),
  };
}

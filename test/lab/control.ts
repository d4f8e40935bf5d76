import type { Machine } from './machine.ts';

/** Each has a DERP and a STUN server; the first also has the coordination server. */
export const SERVERS = ['192.0.2.1', '192.0.2.2'];
export const LOGIN_SERVER = `http://${SERVERS[0]}:8080`;
export const DOMAIN = 'lab.example';

const ADMIN_SOCKET = '/run/control.sock';

/** The tailnet's administrator. `programs/control` lists what can be done to a node. */
export class Control {
  constructor(private readonly internet: Machine) {}

  async start() {
    await this.internet.sh(SERVERS.map((address) => `ip address add ${address}/32 dev lo`).join('\n'));
    await this.internet.start(`exec control ${ADMIN_SOCKET} ${SERVERS.join(' ')}`).says('ready');
  }

  async edit(node: { nodeId: string }, override: object) {
    const body = JSON.stringify(override);
    const request = `POST /${node.nodeId} HTTP/1.0\r\nContent-Length: ${Buffer.byteLength(body)}\r\n\r\n${body}`;
    const reply = await this.internet.sh(`socat -t 10 - UNIX-CONNECT:${ADMIN_SOCKET}`, request);
    if (!reply.startsWith('HTTP/1.0 200')) throw new Error(`The control server refused ${body}:\n${reply}`);
  }

  /** Lets every peer reach only these TCP and UDP ports of the node. */
  allowOnly(node: { nodeId: string }, ...ports: number[]) {
    const DstPorts = ports.map((port) => ({ IP: '*', Ports: { First: port, Last: port } }));
    return this.edit(node, { Filter: [{ SrcIPs: ['*'], DstPorts }] });
  }
}

// UPnP's Internet Gateway Device. Only the default gateway is believed, and only it is ever sent a request.
import { request as httpRequest, type IncomingMessage } from 'node:http';
import { isPrivate, isUnicast, parseAddress } from '../../common/address.ts';
import { PORT_MAPPING } from '../../common/durations.ts';
import { orLog } from '../../common/report.ts';
import { askGateway, connectToGateway, type MappingProtocol, type MappingRequest } from './protocol.ts';

const SSDP = { address: '239.255.255.250', port: 1900 } as const;
const SEARCH = Buffer.from(
  [
    'M-SEARCH * HTTP/1.1',
    `HOST: ${SSDP.address}:${SSDP.port}`,
    'MAN: "ssdp:discover"',
    'MX: 1',
    'ST: urn:schemas-upnp-org:device:InternetGatewayDevice:1',
    '',
    '',
  ].join('\r\n'),
);
const MAX_REPLY_CHARS = 64 * 1024;
const MAX_SERVICES = 8;
/** OnlyPermanentLeasesSupported, and the InvalidArgs that some routers give for it. */
const ONLY_PERMANENT = ['725', '402'];
/** ConflictInMappingEntry and ConflictWithOtherMechanisms. */
const PORT_TAKEN = ['718', '729'];
/** NoSuchEntryInArray and ActionNotAuthorized. */
const NOT_OURS = ['714', '606'];

interface Service {
  readonly type: string;
  readonly url: URL;
}

/** The gateway's answer to a request that it refuses. */
class Refusal extends Error {
  readonly upnpCode: string;

  constructor(status: number | undefined, body: string) {
    const upnpCode = element(body, 'errorCode').slice(0, 3);
    super(`the gateway answered ${status}${upnpCode && `, with the error ${Number(upnpCode)}`}`);
    this.upnpCode = upnpCode;
  }
}

/** For `.catch()`. Swallows a refusal with one of these codes, or with any if none is given. */
function unlessRefused(...codes: readonly string[]): (error: unknown) => undefined {
  return (error) => {
    if (!(error instanceof Refusal) || (codes.length > 0 && !codes.includes(error.upnpCode))) throw error;
  };
}

/** A removal throws unless the gateway confirms it. */
export const upnp: MappingProtocol = async (request) => {
  const { outerPort, nonce, seconds } = request;
  const services = await discover(request);
  if (seconds === 0) {
    // The service that has the mapping may no longer be the one that is connected.
    const removals = services.map((service) => remove(service, request).then(() => true, unlessRefused()));
    if (!(await Promise.all(removals)).includes(true)) throw new Error('the gateway has not confirmed it');
    return undefined;
  }
  const uplink = await chooseUplink(services, request);
  if (!uplink) return undefined;
  // The spare ports come from the part of the nonce that PCP does not use, so a restarted daemon finds its own again.
  const spares = [26, 28, 30].map((offset) => 1024 + (nonce.readUInt16BE(offset) % (65536 - 1024)));
  for (const port of [outerPort, ...spares]) {
    const answer = await add(uplink.service, { ...request, outerPort: port }).catch(unlessRefused(...PORT_TAKEN));
    if (answer !== undefined) return { outer: { address: uplink.address, port }, seconds };
  }
  return undefined;
};

async function add(
  service: Service,
  { client, port, outerPort, seconds, onPermanent }: MappingRequest,
): Promise<string> {
  const details = {
    NewInternalPort: port,
    NewInternalClient: client,
    NewEnabled: 1,
    NewPortMappingDescription: 'wirescale',
  };
  const addFor = (NewLeaseDuration: number): Promise<string> =>
    invoke(service, 'AddPortMapping', { ...keyOf(outerPort), ...details, NewLeaseDuration });
  const answer = await addFor(seconds).catch(unlessRefused(...ONLY_PERMANENT));
  if (answer !== undefined) return answer;
  await onPermanent(outerPort);
  return addFor(0);
}

async function remove(service: Service, { client, outerPort }: MappingRequest): Promise<void> {
  // A router that has restarted may have given the port to another host, and many let anyone delete any mapping.
  const entry = await invoke(service, 'GetSpecificPortMappingEntry', keyOf(outerPort)).catch(unlessRefused());
  const owner = parseAddress(element(entry ?? '', 'NewInternalClient')) ?? client;
  if (owner === client) await invoke(service, 'DeletePortMapping', keyOf(outerPort)).catch(unlessRefused(...NOT_OURS));
}

function keyOf(outerPort: number): Record<string, string | number> {
  return { NewRemoteHost: '', NewExternalPort: outerPort, NewProtocol: 'UDP' };
}

/** Routers list connections that are down, or that lead to a provider's own network. Prefers a connected, public one. */
async function chooseUplink(
  services: readonly Service[],
  { log }: MappingRequest,
): Promise<{ service: Service; address: string } | undefined> {
  const uplinks = [];
  for (const service of services) {
    const ask = async (action: string, name: string): Promise<string> =>
      element((await invoke(service, action, {}).catch(orLog(log, `ask the gateway for ${name}`))) ?? '', name);
    const address = parseAddress(await ask('GetExternalIPAddress', 'NewExternalIPAddress'));
    if (!address || !isUnicast(address)) continue;
    const isDown = services.length > 1 && !/^(Connected|Up|)$/i.test(await ask('GetStatusInfo', 'NewConnectionStatus'));
    if (!isDown && !isPrivate(address)) return { service, address };
    uplinks.push({ service, address, isDown });
  }
  return uplinks.find(({ isDown }) => !isDown) ?? uplinks[0];
}

async function discover(request: MappingRequest): Promise<Service[]> {
  const { gateway } = request;
  const onGateway = (text: string | undefined, base?: URL): URL | undefined => {
    const url = text && URL.canParse(text, base?.href) ? new URL(text, base) : undefined;
    return url?.protocol === 'http:' && url.hostname === gateway ? url : undefined;
  };
  const location = await askGateway(request, [{ address: gateway, port: SSDP.port }, SSDP], SEARCH, (reply) =>
    onGateway(/^location: *(\S+)/im.exec(reply.toString())?.[1]),
  );
  if (!location) return [];
  const device = await fetchText(location);
  // The base may call the router by a name, or by an address that it once had, so only its port and path count.
  const base = onGateway(element(device, 'URLBase').replace(/\/\/[^/:]*/, `//${gateway}`)) ?? location;
  const services = device.split('<service>').flatMap((description) => {
    const type = element(description, 'serviceType');
    const url = onGateway(element(description, 'controlURL'), base);
    return url && /^urn:schemas-upnp-org:service:WAN(IP|PPP)Connection:\d$/.test(type) ? [{ type, url }] : [];
  });
  return services.slice(0, MAX_SERVICES);
}

function invoke({ type, url }: Service, action: string, fields: Record<string, string | number>): Promise<string> {
  const elements = Object.entries(fields).map(([name, value]) => `<${name}>${value}</${name}>`);
  const envelope =
    '<?xml version="1.0"?><s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/" ' +
    `s:encodingStyle="http://schemas.xmlsoap.org/soap/encoding/"><s:Body><u:${action} xmlns:u="${type}">${elements.join('')}</u:${action}></s:Body></s:Envelope>`;
  return fetchText(url, { 'content-type': 'text/xml; charset="utf-8"', SOAPAction: `"${type}#${action}"` }, envelope);
}

async function fetchText(url: URL, headers: Record<string, string> = {}, body?: string): Promise<string> {
  const response = await new Promise<IncomingMessage>((resolve, reject) => {
    const options = {
      method: body ? 'POST' : 'GET',
      headers,
      createConnection: () => connectToGateway(url),
      signal: AbortSignal.timeout(PORT_MAPPING.httpTimeoutMs),
    };
    httpRequest(url, options, resolve).on('error', reject).end(body);
  });
  let text = '';
  for await (const chunk of response.setEncoding('utf8')) {
    text += chunk;
    if (text.length > MAX_REPLY_CHARS) break;
  }
  if (response.statusCode !== 200) throw new Refusal(response.statusCode, text);
  return text;
}

function element(xml: string, name: string): string {
  return new RegExp(`<(?:\\w+:)?${name}(?: [^<>]*)?>([^<]*)<`).exec(xml)?.[1]?.trim().replaceAll('&amp;', '&') ?? '';
}

// UPnP's Internet Gateway Device. Only the default gateway is believed, and only it is ever sent a request.
import { request as httpRequest, type IncomingMessage } from 'node:http';
import { parseAddress } from '../../common/address.ts';
import { PORT_MAPPING } from '../../common/durations.ts';
import { askGateway, type MappingProtocol, type MappingRequest } from './protocol.ts';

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

interface Service {
  readonly type: string;
  readonly url: URL;
}

export const upnp: MappingProtocol = async (request) => {
  const { client, port, outerPort, seconds } = request;
  const service = await discover(request);
  if (!service) return undefined;
  const mapping = { NewRemoteHost: '', NewExternalPort: outerPort, NewProtocol: 'UDP' };
  if (seconds === 0) return invoke(service, 'DeletePortMapping', mapping).then(() => undefined);
  const details = {
    NewInternalPort: port,
    NewInternalClient: client,
    NewEnabled: 1,
    NewPortMappingDescription: 'wirescale',
  };
  const address = parseAddress(element(await invoke(service, 'GetExternalIPAddress', {}), 'NewExternalIPAddress'));
  if (!address) return undefined;
  await invoke(service, 'AddPortMapping', { ...mapping, ...details, NewLeaseDuration: seconds });
  return { outer: { address, port: outerPort }, seconds };
};

async function discover(request: MappingRequest): Promise<Service | undefined> {
  const { gateway } = request;
  const onGateway = (text: string | undefined, base?: URL): URL | undefined => {
    const url = text && URL.canParse(text, base?.href) ? new URL(text, base) : undefined;
    return url?.protocol === 'http:' && url.hostname === gateway ? url : undefined;
  };
  const location = await askGateway(request, [{ address: gateway, port: SSDP.port }, SSDP], SEARCH, (reply) =>
    onGateway(/^location: *(\S+)/im.exec(reply.toString())?.[1]),
  );
  if (!location) return undefined;
  for (const description of (await fetchText(location)).split('<service>')) {
    const type = element(description, 'serviceType');
    const url = onGateway(element(description, 'controlURL'), location);
    if (url && /^urn:schemas-upnp-org:service:WAN(IP|PPP)Connection:\d$/.test(type)) return { type, url };
  }
  return undefined;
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
      agent: false,
      signal: AbortSignal.timeout(PORT_MAPPING.httpTimeoutMs),
    };
    httpRequest(url, options, resolve).on('error', reject).end(body);
  });
  let text = '';
  for await (const chunk of response.setEncoding('utf8')) {
    text += chunk;
    if (text.length > MAX_REPLY_CHARS) break;
  }
  if (response.statusCode !== 200) throw new Error(`the gateway answered ${response.statusCode}`);
  return text;
}

function element(xml: string, name: string): string {
  return new RegExp(`<${name}>([^<]*)<`).exec(xml)?.[1]?.trim() ?? '';
}

// Makes a router's miniupnpd look like an old router's UPnP: its control URLs are relative to a URLBase, its first WAN
// connection is down, and it grants only permanent mappings. Usage: old-upnp.js ADDRESS PORT MINIUPNPD-PORT
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';

const [address, port, realPort] = process.argv.slice(2);
const DOWN = `<service><serviceType>urn:schemas-upnp-org:service:WANPPPConnection:1</serviceType>
  <controlURL>down</controlURL></service>`;

async function answer({ url, method, headers }, body) {
  if (url === '/base/down')
    return [
      200,
      '<NewConnectionStatus>Disconnected</NewConnectionStatus><NewExternalIPAddress>198.20.0.9</NewExternalIPAddress>',
    ];
  if (method === 'POST' && !url.startsWith('/base/')) return [404, ''];
  if (/<NewLeaseDuration>[1-9]/.test(body)) return [500, '<errorCode>725</errorCode>'];
  const soap = method === 'POST' && { method, body, headers: { soapaction: headers.soapaction } };
  const real = await fetch(`http://${address}:${realPort}${url.replace('/base', '')}`, soap || {});
  const changed = (await real.text())
    .replace('<device>', `<URLBase>http://router.lan:${port}/base/</URLBase>$&`)
    .replace('<service>', `${DOWN}$&`)
    .replaceAll('<controlURL>/', '<controlURL>');
  return [real.status, changed];
}

createServer(async (request, response) => {
  const [status, body] = await answer(request, await text(request));
  response.writeHead(status).end(body);
}).listen(port, address, () => console.log('ready'));

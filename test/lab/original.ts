import { DOMAIN } from './control.ts';
import type { Host } from './host.ts';
import { peerFileText } from './peer-files.ts';
import { until } from './until.ts';

/** Sets up the Python original on a VM host the way that its own installer does. The lab's extras must hold it. */
export async function installOriginal(host: Host) {
  await host.sh(`
    mkdir -p /opt/pipx/venvs /etc/wirescale
    cp -r /opt/lab/original /opt/pipx/venvs/wirescale
    echo /opt/pipx/venvs/wirescale >/usr/lib/python3/dist-packages/original.pth
    ln -s /opt/pipx/venvs/wirescale/bin/wirescale /usr/local/bin/
    ln -s /opt/pipx/venvs/wirescale/wirescale/systemd/wirescaled.{socket,service} /etc/systemd/system/
    systemctl daemon-reload
    systemctl start wirescaled.socket wirescaled.service`);
  await until('the original to listen', () => host.succeeds("ss -Hltn 'sport = :41642' | grep -q ."), 180);
}

/** It looks for a file under the peer's full name, final dot and all. */
export function fileForOriginal(host: Host, peer: Host, Address: string) {
  return host.peerFile(
    `${peer.name}.${DOMAIN}.`,
    peerFileText({ Address, AllowedIPs: '192.168.3.0/24', interface: peer.name }),
  );
}

import { spawn } from 'node:child_process';
import { Machine } from './machine.ts';
import { built, CLONE } from './paths.ts';

/** Runs as process 1 of the new namespaces. All that the machine writes stays in its own memory. */
const SETUP = `
  name=$1 programs=$2 clone=$3
  hostname "$name"
  mount -t sysfs sysfs /sys
  mount -t tmpfs -o mode=755 tmpfs /run
  for folder in etc usr var; do
    mkdir -p /run/.overlay/$folder/{upper,work}
    mount -t overlay overlay -o lowerdir=/$folder,upperdir=/run/.overlay/$folder/upper,workdir=/run/.overlay/$folder/work /$folder
  done
  mount -t tmpfs -o mode=755 tmpfs /run
  rm -rf /etc/resolv.conf /etc/wirescale /var/lib/{wirescale,tailscale} /usr/local/lib/wirescale
  touch /etc/resolv.conf
  cp -r "$clone/dist" /usr/local/lib/wirescale
  ln -sf /usr/local/lib/wirescale/wirescale.js /usr/local/bin/wirescale
  ln -sf "$programs"/* /usr/local/bin/
  [ -e /usr/local/bin/node ] || ln -s "$4" /usr/local/bin/node
  sysctl -q net.ipv6.conf.{all,default}.accept_dad=0
  ip link set lo up
  cd /
  # This shell stays, to reap what daemons leave behind.
  agent <&0 &
  wait $!
`;

/** A machine with no network but its loopback. It ends, with all that runs in it, when this process does. */
export async function startNamespace(name: string, isUnprivileged = false) {
  const namespaces = ['--net', '--mount', '--pid', '--uts', '--fork', '--mount-proc', '--kill-child'];
  if (isUnprivileged) namespaces.push('--map-root-user');
  // Node's pipes are sockets, so bash would think that it was started by rshd, and read root's .bashrc.
  const setup = ['bash', '--norc', '-ec', SETUP, 'setup', name, built('programs'), CLONE, process.execPath];
  const child = spawn('setpriv', ['--pdeathsig', 'KILL', 'unshare', ...namespaces, ...setup], {
    env: { PATH: '/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin', HOME: '/root', LC_ALL: 'C.UTF-8' },
    detached: true,
  });
  const machine = new Machine(name, child);
  await machine.booted();
  return machine;
}

export const CONFIG_DIR = '/etc/wirescale';
export const DAEMON_INI = `${CONFIG_DIR}/daemon.ini`;

export const RUN_DIR = '/run/wirescale';
export const CONTROL_SOCKET = `${RUN_DIR}/wirescaled.sock`;
export const STATUS_SOCKET = `${RUN_DIR}/status.sock`;
/** The longest request that each socket takes. Any user can call the status socket. */
export const MAX_REQUEST_KIB = { control: 1024, status: 4 } as const;
export const PID_FILE = `${RUN_DIR}/daemon.pid`;
export const CONFIG_LOCK = `${RUN_DIR}/config.lock`;
export const EXIT_ROLE_DIR = `${RUN_DIR}/exit`;

export const STATE_DIR = '/var/lib/wirescale';
export const TAILNETS_DIR = `${STATE_DIR}/tailnets`;
export const PINS_DIR = `${STATE_DIR}/pins`;

export const TAILSCALE_SOCKET = '/var/run/tailscale/tailscaled.sock';
export const SNAP_TAILSCALE_SOCKET = '/var/snap/tailscale/common/socket/tailscaled.sock';

export const ADMIN_GROUP = 'wirescale';

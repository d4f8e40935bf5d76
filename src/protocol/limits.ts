// docs/protocol.md lists these for users.

/** The WebSocket subprotocol. A change that older daemons could not ignore needs a new number. */
export const SUBPROTOCOL = 'wirescale.1';

export const MAX_FRAME_BYTES = 16 * 1024;
export const MAX_UNREAD_MESSAGES = 16;
export const MAX_CANDIDATES = 16;
export const MAX_ADDRESSES = 64;
export const MAX_CAPABILITIES = 64;
export const MAX_TUNNELS_PER_PEER = 32;

export const MAX_CONNECTIONS = 1024;
export const MAX_CONNECTIONS_PER_ADDRESS = 2 * MAX_TUNNELS_PER_PEER;

export const CALLS_PER_ADDRESS = { burst: 200, perSecond: 10 } as const;
export const FRAMES_PER_CONNECTION = { burst: 200, perSecond: 20 } as const;
export const LOG_LINES_PER_PEER = { burst: 300, perSecond: 0.2 } as const;
/** What a peer that does not read may leave waiting in our memory. */
export const MAX_UNSENT_BYTES = 64 * 1024;

export const MAX_PAUSE_SECONDS = 365 * 86_400;
export const MAX_PINGS = 3600;

export const MAX_RUN_SECONDS = 15;
/** How long a peer may have this host send or receive load. */
export const LOAD_SECONDS_PER_PEER = { burst: 600, perSecond: 0.1 } as const;

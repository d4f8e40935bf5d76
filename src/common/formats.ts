export const KEY_FORMAT = /^[A-Za-z0-9+/]{42}[AEIMQUYcgkosw048]=$/;

/** The kernel reserves ".", "..", "all" and "default"; a leading dash would read as an option in a hook. */
export const INTERFACE_FORMAT = /^(?!-|(?:\.|\.\.|all|default)$)[a-zA-Z0-9_=+.-]{1,15}$/;
export const INTERFACE_RULE = '1 to 15 letters, digits or _=+.- that do not begin with a dash';

/** A DNS name, and therefore safe as a file name. */
export const DOMAIN_FORMAT = /^(?=.{1,253}$)\w[\w-]*(?:\.\w[\w-]*)*$/;

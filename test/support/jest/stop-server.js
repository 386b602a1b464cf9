export default () => Promise.all(globalThis.sharedServers.map((server) => server.destroy()));

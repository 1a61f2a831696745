// A node-opcua server on loopback, which a test drives with one JSON command a line. Each gets a line in answer.
// usage: node server.js PORT FOLDER_FOR_CERTIFICATES
"use strict";
const readline = require("node:readline");
const ua = require("node-opcua");

const [port, folder] = process.argv.slice(2);
const TYPES = { API: "Double", MCC: "Float", LOT: "String", NIR: "Double", REJECT: "Boolean", BEAT: "UInt16", NO_HISTORY: "Double" };
const WRITABLE = ["REJECT", "BEAT"];
const certificates = new ua.OPCUACertificateManager({ rootFolder: `${folder}/pki`, automaticallyAcceptUnknownCertificate: false });
const users = new ua.OPCUACertificateManager({ rootFolder: `${folder}/users` });
let server, nodes, writes = [];

async function start() {
  server = new ua.OPCUAServer({
    port: Number(port),
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    serverCertificateManager: certificates,
    userCertificateManager: users,
    userManager: { isValidUser: (name, password) => name === "operator" && password === process.env.SERVER_PASSWORD },
    serverCapabilities: { maxSessions: 500, minSupportedSampleRate: 0 },
    maxConnectionsPerEndpoint: 500,
  });
  await server.initialize();
  const space = server.engine.addressSpace, namespace = space.registerNamespace("urn:test:line");
  nodes = {};
  for (const [name, dataType] of Object.entries(TYPES)) {
    const accessLevel = WRITABLE.includes(name) ? "CurrentRead | CurrentWrite" : "CurrentRead";
    const options = { organizedBy: space.rootFolder.objects, browseName: name, nodeId: `s=${name}`, dataType, accessLevel, userAccessLevel: accessLevel };
    const units = { engineeringUnitsRange: { low: 0, high: 100 }, engineeringUnits: ua.makeEUInformation("E93", "kg/h", "kilogram per hour") };
    const node = nodes[name] = name === "API" ? namespace.addAnalogDataItem({ ...options, ...units }) : namespace.addVariable(options);
    if (WRITABLE.includes(name)) {
      node.setValueFromSource({ dataType, value: dataType === "Boolean" ? false : 0 });
      node.on("value_changed", data => writes.push([name, data.value.value]));
    } else if (name !== "NO_HISTORY") {
      space.installHistoricalDataNode(node, { maxOnlineValues: 100000 });
    }
  }
  await server.start();
}

function set(samples) {
  for (const [name, value, stamp, status] of samples) {
    nodes[name].setValueFromSource({ dataType: TYPES[name], value }, ua.StatusCodes[status || "Good"], new Date(1000 * stamp));
  }
}

const COMMANDS = {
  set,
  writes: () => writes.splice(0),
  certificate: () => server.getCertificate().toString("base64"),
  trust: certificate => certificates.trustCertificate(Buffer.from(certificate, "base64")),
  restart: async samples => {
    await server.shutdown(0);
    await start();
    set(samples);
  },
};

(async () => {
  certificates.referenceCounter++;
  users.referenceCounter++;
  await start();
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [command, argument] = JSON.parse(line);
    console.log(`ANSWER ${JSON.stringify((await COMMANDS[command](argument)) ?? null)}`);
  }
  process.exit(0);
})();

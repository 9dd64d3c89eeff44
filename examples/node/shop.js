// Asks `dia serve` for users' nudges, and reports what they did. After `npm install`:
//   node shop.js mqtt://localhost membership user-1 user-2
const { randomUUID } = require("node:crypto");
const mqtt = require("mqtt");

async function connect(url, experiment) {
  const client = await mqtt.connectAsync(url, { protocolVersion: 5 });
  const caller = client.options.username ?? "shop";
  // A topic for this process alone, and correlation data for each of its calls.
  const responseTopic = `dia/${experiment}/replies/${caller}/${randomUUID()}`;
  const waiting = new Map();
  client.on("message", (_topic, payload, packet) => {
    waiting.get(packet.properties?.correlationData?.toString())?.(JSON.parse(payload));
  });
  await client.subscribeAsync(responseTopic, { qos: 1 });

  // To send again is safe: a user keeps their nudge, and an event_id counts once.
  async function call(kind, message, tries = 5) {
    const id = randomUUID();
    const properties = { responseTopic, correlationData: Buffer.from(id) };
    let timer;
    const answer = await new Promise((resolve, reject) => {
      waiting.set(id, resolve);
      timer = setTimeout(resolve, 2000);
      const topic = `dia/${experiment}/${kind}/${caller}`;
      client.publishAsync(topic, JSON.stringify(message), { qos: 1, properties }).catch(reject);
    }).finally(() => {
      clearTimeout(timer);
      waiting.delete(id);
    });
    if (answer?.status === "refused") throw new Error(answer.reason);
    if (answer) return answer;
    if (tries > 1) return call(kind, message, tries - 1);
    throw new Error("no answer: is `dia serve` running?");
  }

  return {
    assign: (unit_id) => call("requests", { unit_id }),
    record: (event) => call("outcomes", { event_id: randomUUID(), at: Date.now(), ...event }),
    close: () => client.endAsync(),
  };
}

async function main(url, experiment, ...users) {
  const dia = await connect(url, experiment);
  const visit = async (user) => {
    const { instrument } = await dia.assign(user);
    const receipt = await dia.record({ unit_id: user, treatment: true, outcome: "4.99" });
    console.log(user, instrument, receipt.status);
  };
  await Promise.all(users.map(visit)).finally(dia.close);
}

main(...process.argv.slice(2)).catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});

// node aedes.mjs MODULE PORT OPTIONS: aedes on loopback, with its sessions in memory.
import { createServer } from 'node:net'
import { pathToFileURL } from 'node:url'

const [module, port, options] = process.argv.slice(2)
const { Aedes } = await import(pathToFileURL(module))
const { refusedFilters = [], ...settings } = JSON.parse(options)

const broker = await Aedes.createBroker({
  ...settings,
  authorizeSubscribe: (_client, request, answer) =>
    answer(null, refusedFilters.includes(request.topic) ? null : request)
})
broker.on('clientError', (client, error) => console.log(client.id, error.message))
createServer({ noDelay: true }, broker.handle).listen(Number(port), '127.0.0.1')

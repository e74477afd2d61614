// Package rpc is how Scout's processes talk: gRPC services whose messages are protobuf,
// with one type of error. The packages below it hold every .proto file.
//
//   - leaderpb is between each node and the leader, over mutual TLS.
//   - peerpb and agentpb are from one node to another. Nodes do not connect to each
//     other, so the leader relays these: a [Relay] is the caller's end and a [Mux] the callee's.
//   - controlpb is from scoutctl to the scoutd of a mount, over a unix socket.
//   - transferpb heads the file data of scoutctl cp, on sockets of its own.
//   - boardpb is between the workers of a shared copy and the job board, by way of their scoutd.
//
// A string in a message may hold any bytes, since names of files need not be UTF-8.
//
// # Changing the protocol
//
// Nodes of neighbouring releases run together. So a field keeps its number and its
// meaning, and a method its name. A release may add either without raising [Protocol]:
//
//   - An older process refuses a method that it does not know, and says why.
//   - It also refuses a user's request that has a field which it does not know, since to
//     ignore an option such as a dry run could destroy data. A field with its zero value is
//     not sent, so the request is refused only if the user has asked for what is new.
//   - It ignores all other unknown fields. Add one only if that is safe.
//
// For any other change, raise Protocol, and keep speaking the one before.
package rpc

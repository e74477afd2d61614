package fusedev

// withSyncFS returns a handler that takes SYNCFS too.
func withSyncFS(h Handler) Handler {
	return func(r, reply []byte) int {
		if request(r).opcode() == opSyncFS {
			r = asFsyncDir(r)
		}
		return h(r, reply)
	}
}

// asFsyncDir turns SYNCFS, which go-fuse does not decode, into FSYNCDIR of the root with no handle.
// The replies are alike, and the request keeps its id, so an interrupt finds it.
func asFsyncDir(syncFS request) request {
	const fsyncInSize = 16
	r := make(request, inHeaderSize+fsyncInSize)
	copy(r, syncFS[:inHeaderSize])
	host.PutUint32(r, uint32(len(r)))
	host.PutUint32(r[4:], uint32(opFsyncDir))
	host.PutUint64(r[nodeOffset:], rootNode)
	return r
}

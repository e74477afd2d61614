package fusedev

// rootNode is the node id of a FUSE file system's root.
const rootNode = 1

// asFsyncDir turns SYNCFS, which go-fuse does not decode, into FSYNCDIR of the root with no handle.
// The replies are alike, and the request keeps its id, so an interrupt finds it.
func asFsyncDir(syncFS request) request {
	const fsyncInSize = 16
	r := make(request, inHeaderSize+fsyncInSize)
	copy(r, syncFS[:inHeaderSize])
	host.PutUint32(r, uint32(len(r)))
	host.PutUint32(r[4:], uint32(opFsyncDir))
	host.PutUint64(r[16:], rootNode)
	return r
}

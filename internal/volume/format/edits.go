package format

// MaxTreeEdits is the most bytes of edits in a commit block, which leaves room for its other fields.
const MaxTreeEdits = 3400

// TreeEdits is the encoding of some changes to the leader's tree, with at most one for
// each key. A commit block holds them, so that a small commit writes no node of the
// tree, and saves the flush that must otherwise come between the nodes and the commit
// block.
type TreeEdits string

// A TreeEdit gives a key a value. With none, it deletes the key.
type TreeEdit struct {
	Key   TreeKey
	Value []byte
}

// Append encodes an edit. Any number of them, end to end, are TreeEdits.
func (e TreeEdit) Append(p []byte) []byte {
	k := e.Key
	return encoder(p).uint(uint64(k.Table)).uint(uint64(k.Member)).uint(uint64(k.Region)).uint(k.ID).bytes(e.Value)
}

// Parse returns each key's new value; nil for one that is deleted.
func (all TreeEdits) Parse() (map[TreeKey][]byte, error) {
	edits := map[TreeKey][]byte{}
	err := all.Each(func(e TreeEdit) { edits[e.Key] = e.Value })
	return edits, err
}

// Each passes fn the edits in turn. If they prove malformed, all that it has passed is void.
func (all TreeEdits) Each(fn func(TreeEdit)) error {
	d := decoder{rest: []byte(all)}
	for len(d.rest) > 0 {
		table, member, region := d.uint(), d.uint(), d.uint()
		k, value := TreeKey{Table(table), MemberID(member), Region(region), d.uint()}, d.bytes()
		d.require(table < uint64(TableLevel) && region < uint64(Regions))
		if len(value) == 0 {
			value = nil
		}
		fn(TreeEdit{k, value})
	}
	return d.done("edits of the leader's tree")
}

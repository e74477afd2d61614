// Package acl implements POSIX access control lists as Linux does.
//
// Three entries of an access ACL mirror the file's mode: the owner's, the mask
// (or, without one, the owning group's) and the others'. The caller keeps the
// two in step, with Mode when the ACL is set and Chmod when the mode is. No
// method changes its receiver.
package acl

import "slices"

// The extended attributes that hold ACLs.
const (
	AccessName  = "system.posix_acl_access"
	DefaultName = "system.posix_acl_default"
)

// entryTag says whom an entry is for.
type entryTag uint16

// The tags, in the order in which an ACL lists them.
const (
	tagOwner entryTag = 1 << iota
	tagUser
	tagOwningGroup
	tagGroup
	tagMask
	tagOther
)

func (t entryTag) named() bool { return t == tagUser || t == tagGroup }
func (t entryTag) known() bool { return t != 0 && t <= tagOther && t&(t-1) == 0 }

const rwx = 0o7

// aclEntry is one line of an ACL.
type aclEntry struct {
	tag  entryTag
	perm uint32 // rwx bits
	id   uint32 // for tagUser and tagGroup only
}

// ACL is a list of entries that Parse has accepted.
type ACL []aclEntry

// eachModeEntry visits the entries that mirror the mode, each with the position
// of its bits there.
func (a ACL) eachModeEntry(visit func(e *aclEntry, shift int)) {
	group := tagOwningGroup
	if slices.ContainsFunc(a, func(e aclEntry) bool { return e.tag == tagMask }) {
		group = tagMask
	}
	for i := range a {
		switch a[i].tag {
		case tagOwner:
			visit(&a[i], 6)
		case group:
			visit(&a[i], 3)
		case tagOther:
			visit(&a[i], 0)
		}
	}
}

// Mode returns the nine permission bits that go with the ACL, and whether they
// say all that it does, so that it need not be stored. An empty ACL has no bits
// to give: leave the mode as it is.
func (a ACL) Mode() (perm uint32, equivalent bool) {
	a.eachModeEntry(func(e *aclEntry, shift int) { perm |= e.perm << shift })
	return perm, len(a) <= 3
}

// Chmod returns the ACL that goes with a new mode.
func (a ACL) Chmod(mode uint32) ACL {
	changed := slices.Clone(a)
	changed.eachModeEntry(func(e *aclEntry, shift int) { e.perm = mode >> shift & rwx })
	return changed
}

// Inherit applies a directory's default ACL to a file created in it with mode,
// to which no umask has been applied. Bits other than the permissions are kept.
// access is nil if newMode says it all.
func (a ACL) Inherit(mode uint32) (access ACL, newMode uint32) {
	if len(a) == 0 {
		return nil, mode
	}
	perm, equivalent := a.Mode()
	newMode = mode &^ (0o777 &^ perm)
	if equivalent {
		return nil, newMode
	}
	return a.Chmod(newMode), newMode
}

// Allows reports whether the access ACL grants a user all the rwx bits of want.
// It knows nothing of root's privileges.
func (a ACL) Allows(uid uint32, inGroup func(gid uint32) bool, ownerUID, ownerGID uint32, want uint32) bool {
	grants := func(perm uint32) bool { return want&^perm&rwx == 0 }
	mode, _ := a.Mode()
	mask := mode >> 3 & rwx
	if uid == ownerUID {
		return grants(mode >> 6)
	}
	if mask == 0 {
		// Linux then goes by the mode alone, and named users count as others.
		return grants(0) || !inGroup(ownerGID) && grants(mode)
	}
	member := false
	for _, e := range a {
		switch {
		case e.tag == tagUser && e.id == uid:
			return grants(e.perm & mask)
		case e.tag == tagOwningGroup && inGroup(ownerGID), e.tag == tagGroup && inGroup(e.id):
			if grants(e.perm & mask) {
				return true
			}
			member = true
		}
	}
	return !member && grants(mode)
}

package format

import (
	"fmt"

	"github.com/scout-archive/scout/blockdev"
)

// An Account is a user, a group or a namespace: its kind in the top two bits, and then its id.
type Account uint64

// AccountKind tells apart the accounts.
type AccountKind uint8

// The kinds of account.
const (
	UserAccount AccountKind = iota + 1
	GroupAccount
	NamespaceAccount
)

const kindShift = 62

func (k AccountKind) String() string { return [...]string{"no", "user", "group", "namespace"}[k] }

// Account returns the account of this kind with an id.
func (k AccountKind) Account(id uint64) Account { return Account(uint64(k)<<kindShift | id) }

// Account returns the namespace's account.
func (id NamespaceID) Account() Account { return NamespaceAccount.Account(uint64(id)) }

// Kind is 0 for no account.
func (a Account) Kind() AccountKind { return AccountKind(a >> kindShift) }

// ID returns the uid, the gid or the NamespaceID.
func (a Account) ID() uint64 { return uint64(a) & (1<<kindShift - 1) }

func (a Account) String() string { return fmt.Sprint(a.Kind(), " ", a.ID()) }

// Usage is the value of a TypeUsage item: what one member has added to an account,
// less what it has taken away. The account's usage is the sum over all members. As a
// limit, a field that is 0 means none.
type Usage struct{ Bytes, Files int64 }

// Plus returns the sum.
func (u Usage) Plus(o Usage) Usage { return Usage{u.Bytes + o.Bytes, u.Files + o.Files} }

// Minus returns the difference.
func (u Usage) Minus(o Usage) Usage { return Usage{u.Bytes - o.Bytes, u.Files - o.Files} }

// Least returns the lesser of each field.
func (u Usage) Least(o Usage) Usage { return Usage{min(u.Bytes, o.Bytes), min(u.Files, o.Files)} }

// Beyond returns how far each field exceeds that of o, or 0.
func (u Usage) Beyond(o Usage) Usage { return u.Minus(u.Least(o)) }

func (e encoder) usage(u Usage) encoder { return e.int(u.Bytes).int(u.Files) }
func (d *decoder) usage() Usage         { return Usage{d.int(), d.int()} }

// Encode returns the item's value.
func (u Usage) Encode() []byte { return encoder(nil).usage(u) }

// ParseUsage is the inverse of Encode.
func ParseUsage(p []byte) (Usage, error) {
	d := decoder{rest: p}
	u := d.usage()
	return u, d.done("use of an account")
}

// The items of ZoneUsage, with the meaning of the key's id, A and B.
const (
	TypeUsage    Type = iota + 1 // account, member
	TypeUntagged                 // 0, namespace, directory
)

// Departed stands for all the members that have left, whose items have been merged
// into one.
const Departed MemberID = 0

// Key returns the key of a member's share of the account.
func (a Account) Key(m MemberID) Key {
	return Key{Zone: ZoneUsage, ID: uint64(a), Type: TypeUsage, A: uint64(m)}
}

// FirstUsageKey returns the key from which ZoneUsage holds only accounts.
func FirstUsageKey() Key { return UserAccount.Account(0).Key(Departed) }

// UntaggedKey returns the key of the empty item that marks a directory which
// has a namespace's tag, while its entries may still lack it.
func UntaggedKey(id NamespaceID, dir Ino) Key {
	return Key{Zone: ZoneUsage, Type: TypeUntagged, A: uint64(id), B: uint64(dir)}
}

// A Charge is what one inode adds to each of its accounts.
type Charge struct {
	Accounts Accounts
	Usage
}

// Accounts are those of one inode, with 0 in place of each that does not apply.
type Accounts [3]Account

// Charge returns what inode ino counts. The root, which no member made, counts
// nothing, and a namespace's folder does not count toward that namespace.
func (i *Inode) Charge(ino Ino) Charge {
	if i.Mode == 0 || ino == RootIno {
		return Charge{}
	}
	c := Charge{
		Accounts: Accounts{UserAccount.Account(uint64(i.UID)), GroupAccount.Account(uint64(i.GID))},
		Usage:    Usage{Bytes: int64((i.OnlineBlocks + i.OfflineBlocks) * blockdev.BlockSize), Files: 1},
	}
	if i.Namespace != 0 && i.Flags&FlagNamespaceRoot == 0 {
		c.Accounts[2] = i.Namespace.Account()
	}
	return c
}

package format

import (
	"time"
)

// The items under ItemTasks. Each task has one of each.
const (
	TypeTask Type = iota + 1 // inode
	TypeDue                  // Due in milliseconds since 1970, inode; empty
)

// FolderKey returns the key of a directory's item under ItemFolders.
func FolderKey(dir Ino) Key { return Key{Zone: ZoneVolume, ID: uint64(ItemFolders), A: uint64(dir)} }

// A RepoUsage counts the objects of file data in a repo that have a Placement.
type RepoUsage struct {
	Name           string
	Objects, Bytes uint64
}

// Key returns the item's key.
func (u RepoUsage) Key() Key { return ItemRepos.RepoKey(u.Name) }

// Encode returns the item's value.
func (u RepoUsage) Encode() []byte { return encoder(nil).string(u.Name).uint(u.Objects).uint(u.Bytes) }

// ParseRepoUsage is the inverse of Encode.
func ParseRepoUsage(p []byte) (RepoUsage, error) {
	d := decoder{rest: p}
	u := RepoUsage{Name: d.string(), Objects: d.uint(), Bytes: d.uint()}
	return u, d.done("use of a repo")
}

// An AgentCursor is the value of ItemAgent. ParsePosition reads its start.
type AgentCursor struct {
	Position
	// Round rises when new rules or repos send the agent back to the start.
	Round uint64
	// Counted says that every agent that has moved the cursor in this round has kept
	// the count of the files that match no rule.
	Counted bool
}

// Encode returns the item's value.
func (c AgentCursor) Encode() []byte {
	return encoder(c.Position.Encode()).uint(c.Round).bool(c.Counted)
}

// ParseAgentCursor is the inverse of Encode. No bytes mean the start.
func ParseAgentCursor(p []byte) (AgentCursor, error) {
	d := decoder{rest: p}
	c := AgentCursor{Position{Seq: Seq(d.uint()), Ino: Ino(d.uint())}, d.uint(), d.bool()}
	return c, d.done("agent's cursor")
}

// A Task is an inode that the agent's cursor has passed, and that the agent must come back to.
type Task struct {
	Ino Ino
	Due time.Time
	// Stamp is new each time that the task is written.
	Stamp uint64
	// Version is the contents that the agent last saw, and Since is no earlier than they were written.
	Version DataVersion
	Since   time.Time
	// Tries counts the attempts that came to nothing, and Cause explains the last.
	Tries uint32
	Cause string
	// Large says that the file, when last seen, was large enough for a work lease of
	// its own.
	Large bool
	// Cancelled says that a user has put off the copying of Version, until Due.
	Cancelled bool
}

// TaskKey returns the key of an inode's TypeTask item.
func TaskKey(i Ino) Key {
	return Key{Zone: ZoneVolume, ID: uint64(ItemTasks), Type: TypeTask, A: uint64(i)}
}

// DueKey returns the key of the task's TypeDue item.
func (t *Task) DueKey() Key {
	return Key{Zone: ZoneVolume, ID: uint64(ItemTasks), Type: TypeDue, A: millis(t.Due), B: uint64(t.Ino)}
}

// Encode returns the value of the TypeTask item.
func (t *Task) Encode() []byte {
	return make(encoder, 0, 32).millis(t.Due).uint(t.Stamp).uint(uint64(t.Version)).millis(t.Since).
		uint(uint64(t.Tries)).string(t.Cause).bool(t.Large).bool(t.Cancelled)
}

// ParseTask is the inverse of Encode.
func ParseTask(k Key, p []byte) (Task, error) {
	d := decoder{rest: p}
	t := Task{
		Ino: Ino(k.A), Due: d.millis(), Stamp: d.uint(), Version: DataVersion(d.uint()), Since: d.millis(),
		Tries: d.uint32(), Cause: d.string(), Large: d.bool(), Cancelled: d.bool(),
	}
	return t, d.done("agent's task")
}

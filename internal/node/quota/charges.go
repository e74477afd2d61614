package quota

import "github.com/scout-archive/scout/internal/volume/format"

// Charges are one operation's effect on the accounts. The zero value has none.
type Charges struct {
	list   []Charge
	exempt bool
}

// A Charge is one operation's effect on one account.
type Charge struct {
	account format.Account
	change  format.Usage
	// approved is the growth that has passed the limits, and reserved is what is held against a limit.
	approved, reserved format.Usage
}

// Of returns the charge to an account. The pointer is good until another account is charged.
func (cs *Charges) Of(a format.Account) *Charge {
	for i := range cs.list {
		if cs.list[i].account == a {
			return &cs.list[i]
		}
	}
	cs.list = append(cs.list, Charge{account: a})
	return &cs.list[len(cs.list)-1]
}

// Add changes an account's use, along with the operation's writes.
func (cs *Charges) Add(a format.Account, change format.Usage) {
	c := cs.Of(a)
	c.change = c.change.Plus(change)
}

// Exempt frees the operation from all limits. Its charges still count.
func (cs *Charges) Exempt() { cs.exempt = true }

// Unapproved returns an account that has grown by more than has been
// approved, and by how much; or account 0.
func (cs *Charges) Unapproved() (format.Account, format.Usage) {
	for i := 0; i < len(cs.list) && !cs.exempt; i++ {
		c := &cs.list[i]
		if excess := c.change.Beyond(c.approved); excess != (format.Usage{}) {
			return c.account, excess
		}
	}
	return 0, format.Usage{}
}

// Approve records that the account may grow by more: it has no limit, or that much is reserved.
func (c *Charge) Approve(more format.Usage) { c.approved = c.approved.Plus(more) }

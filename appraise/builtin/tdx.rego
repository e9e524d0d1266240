# Intel TDX

objections contains ["configuration", 96, "the guest can be migrated"] if migratable(claim(["quote", "body", "td_attributes"]))

---
- name: Take the role
  ansible.builtin.import_tasks: identity.yml

- name: Compare the versions
  ansible.builtin.import_role:
    name: beaver_host
    tasks_from: outdated

- name: Upgrade the SLB
  when: beaver_host_outdated
  block:
    - name: Check that its traffic can go elsewhere
      ansible.builtin.assert:
        that: (beaver_slb_bgp | length > 0 and groups.beaver_slbs | length > 1) or beaver_slb_allow_outage | bool
        fail_msg: With no BGP or no second SLB, a restart drops traffic; set beaver_slb_allow_outage to go on
        quiet: true

    # As it stops it withdraws its VIPs, and forwards until the routers have heard.
    - name: Install and restart
      ansible.builtin.import_role:
        name: beaver_host
        tasks_from: upgrade

    - name: Wait for the routes
      ansible.builtin.import_tasks: await.yml

---
- name: Check the inventory
  ansible.builtin.assert:
    that:
      - beaver_controller_services | length > 0
      - groups.beaver_controllers | length == 1 or beaver_controller_etcd_endpoints | length > 0
    fail_msg: Set beaver_controller_services, and with several controllers beaver_controller_etcd_endpoints
    quiet: true

- name: Take the role
  ansible.builtin.import_tasks: identity.yml

- name: Install the packages
  ansible.builtin.import_role:
    name: beaver_host

- name: Configure the controller
  when: beaver_host_present
  block:
    - name: Make the folders
      ansible.builtin.file:
        path: "{{ item }}"
        state: directory
        mode: "0755"
      loop: [/etc/beaver, /etc/systemd/system/beaver-controller.service.d]

    - name: Find out whether the controller can check a file
      ansible.builtin.import_role:
        name: beaver_host
        tasks_from: checker

    - name: Write the services
      ansible.builtin.copy:
        content: "{{ beaver_controller_services }}"
        dest: /etc/beaver/services.yaml
        mode: "0644"
        backup: true
        validate: "{{ 'beaver-controller check --services %s' if beaver_host_checks else omit }}"

    - name: Install the certificate for etcd
      ansible.builtin.copy:
        src: "{{ beaver_controller_etcd_tls or beaver_controller_etcd_ca }}"
        dest: /etc/beaver/etcd-client.pem
        owner: beaver
        mode: "0600"
      diff: false
      when: beaver_controller_etcd_endpoints | length > 0

    - name: Install the password for etcd
      ansible.builtin.copy:
        content: "{{ beaver_controller_etcd_password }}"
        dest: /etc/beaver/etcd-password
        owner: beaver
        mode: "0600"
      no_log: true
      when: beaver_controller_etcd_user | length > 0

    - name: Set up timestamps
      ansible.builtin.import_tasks: timestamps.yml

    - name: Run the controller
      ansible.builtin.import_role:
        name: beaver_host
        tasks_from: configure
      vars:
        beaver_host_restart: "{{ beaver_controller_unit.changed }}"

    - name: Wait for the controller
      ansible.builtin.import_role:
        name: beaver_host
        tasks_from: await

    - name: Take periodic snapshots
      ansible.builtin.systemd:
        name: beaver-snapshot@{{ item }}.timer
        enabled: true
        state: started
      loop: "{{ beaver_controller_snapshot_vips }}"
  rescue:
    - name: Roll back
      ansible.builtin.import_role:
        name: beaver_host
        tasks_from: roll_back

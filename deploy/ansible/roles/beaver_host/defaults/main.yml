---
# On the machine that runs Ansible.
beaver_packages: "{{ playbook_dir }}/../../build/packages"
beaver_pki: "{{ inventory_dir }}/pki"
beaver_ctl: beaverctl

# The address at which the other hosts reach this one's control plane. Ansible's, if not set.
beaver_control_address: "{{ ansible_host | default(inventory_hostname) }}"
beaver_port: 7420
beaver_controller_addresses: >-
  {%- set addresses = [] -%}
  {%- for name in groups.beaver_controllers -%}
  {%- set host = hostvars[name].beaver_control_address | default(hostvars[name].ansible_host) | default(name) -%}
  {%- set _ = addresses.append(('[%s]:%s' if ':' in host else '%s:%s') % (host, beaver_port)) -%}
  {%- endfor -%}
  {{ addresses }}

beaver_remove_store: false

# The role that includes this one sets beaver_host_role and beaver_host_settings.
beaver_host_daemon: beaver-{{ beaver_host_role }}
beaver_host_packages: "{{ ['beaver-common'] + (['beaverctl'] if beaver_host_role == 'controller' else []) + [beaver_host_daemon] }}"
beaver_host_user: "{{ 'beaver' if beaver_host_role == 'controller' else 'root' }}"
beaver_host_metrics: "{{ beaver_host_settings.metrics | default('127.0.0.1:%s' % {'controller': 7430, 'slb': 7431, 'backend': 7432}[beaver_host_role]) }}"
beaver_host_pem: "{{ beaver_pki }}/{{ beaver_host_role }}.{{ inventory_hostname }}.pem"
